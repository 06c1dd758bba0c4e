#include "sluice/control/socket_path.hpp"

#include <cstdlib>

#include <spdlog/spdlog.h>

#include "sluice/text/input_error.hpp"

namespace sluice::control {
namespace {

namespace fs = std::filesystem;

/// The first of a variable's colon-separated folders.
fs::path folder_in(const char* variable) {
    const char* const value = std::getenv(variable);
    const std::string_view folders = value != nullptr ? value : "";
    return folders.starts_with('/') ? folders.substr(0, folders.find(':')) : "";
}

/// Checks the folder's owner, because in /tmp another user could have made it first.
void make_own_folder(const fs::path& folder, uid_t user) {
    ::mkdir(folder.c_str(), S_IRWXU);
    struct stat status{};
    if (::lstat(folder.c_str(), &status) != 0) throw os::last_error(folder);
    if (status.st_uid != user)
        throw std::system_error{std::make_error_code(std::errc::permission_denied), folder};
}

std::unique_ptr<SocketFile> open_at_or_beside(const fs::path& preferred) {
    constexpr unsigned max_routers = 100;
    fs::path path = preferred;
    for (unsigned next = 2;; ++next) {
        try {
            auto socket = std::make_unique<SocketFile>(path);
            if (path != preferred) {
                spdlog::warn("{} is taken; reach this router with --socket {}", preferred.native(),
                             path.native());
            }
            return socket;
        } catch (const std::system_error& error) {
            const bool taken =
                error.code() == std::errc::address_in_use || error.code() == std::errc::not_a_socket;
            if (!taken || next > max_routers) throw;
        }
        path.replace_filename(fmt::format("sluice-{}.sock", next));
    }
}

std::unique_ptr<SocketFile> open_configured(const fs::path& path) {
    try {
        return std::make_unique<SocketFile>(path);
    } catch (const std::system_error& error) {
        std::string problem = "cannot listen there: " + error.code().message();
        if (error.code() == std::errc::address_in_use) problem = "another program is listening there";
        if (error.code() == std::errc::not_a_socket) problem = "a file of that name is in the way";
        throw InputError({path}, problem + "; give control.socket another path");
    }
}

}  // namespace

Account Account::current() {
    return {::geteuid(), folder_in("RUNTIME_DIRECTORY"), folder_in("XDG_RUNTIME_DIR")};
}

fs::path temporary_socket(uid_t user) {
    return fmt::format("/tmp/sluice-{}/sluice.sock", user);
}

std::vector<fs::path> default_sockets(const Account& account) {
    if (!account.service_folder.empty()) return {account.service_folder / "sluice.sock"};
    const fs::path system = "/run/sluice/sluice.sock";
    const fs::path temporary = temporary_socket(account.user);
    if (account.user == 0) return {system, temporary};
    if (account.session_folder.empty()) return {temporary, system};
    return {account.session_folder / "sluice/sluice.sock", temporary, system};
}

std::unique_ptr<SocketFile> open_control_socket(const std::optional<fs::path>& configured,
                                                const Account& account) {
    if (configured) return open_configured(*configured);
    std::string problem;
    for (const fs::path& path : default_sockets(account)) {
        try {
            make_own_folder(path.parent_path(), account.user);
            return open_at_or_beside(path);
        } catch (const std::system_error& error) {
            if (problem.empty()) problem = error.what();
        }
    }
    spdlog::warn("running without a control socket ({}); set control.socket to have one", problem);
    return nullptr;
}

}  // namespace sluice::control
