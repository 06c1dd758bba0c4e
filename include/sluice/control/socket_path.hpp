#pragma once

#include <filesystem>
#include <memory>
#include <optional>
#include <vector>

#include "sluice/control/socket_file.hpp"

/// The control socket's default path.
namespace sluice::control {

struct Account {
    uid_t user = 0;
    std::filesystem::path service_folder;  ///< systemd's RUNTIME_DIRECTORY; empty if unset.
    std::filesystem::path session_folder;  ///< XDG_RUNTIME_DIR; likewise.

    static Account current();
};

/// The path in /tmp, which is the last resort. Any user could have made its folder.
std::filesystem::path temporary_socket(uid_t user);
/// The router uses the first of these that it can, and clients try them in the same order.
std::vector<std::filesystem::path> default_sockets(const Account& account);

/// Listens at `configured`, or throws InputError. Without it, listens at a default path or beside one
/// that is taken; failing that too, it warns and returns null.
std::unique_ptr<SocketFile> open_control_socket(const std::optional<std::filesystem::path>& configured,
                                                const Account& account);

}  // namespace sluice::control
