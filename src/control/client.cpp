#include "sluice/control/client.hpp"

#include <algorithm>
#include <array>

#include <fmt/core.h>
#include <sys/socket.h>

#include "sluice/control/socket_path.hpp"
#include "sluice/text/input_error.hpp"

namespace sluice::control {
namespace {

os::FileDescriptor connect_to_router(const std::vector<std::filesystem::path>& paths) {
    std::string problem = fmt::format(
        "no router is listening at {}; start one with `sluice run`, or name its "
        "socket with --socket",
        paths.front().native());
    for (const std::filesystem::path& path : paths) {
        try {
            os::FileDescriptor socket = connect_to(path);
            const bool may_be_anyones = ::geteuid() == 0 && path != temporary_socket(0);
            if (may_be_anyones || peer_user(socket.get()) == ::geteuid()) return socket;
            throw std::system_error{std::make_error_code(std::errc::permission_denied)};
        } catch (const std::system_error& error) {
            if (error.code() != std::errc::permission_denied) continue;
            problem = fmt::format("{} is another user's; only the router's own user and root may use it",
                                  path.native());
        }
    }
    throw std::runtime_error(problem);
}

/// A reload takes as long as building its tables, a capture may see nothing, and so on.
bool may_take_long(const Request& request) {
    using enum Request::Kind;
    return std::ranges::count(std::array{reload, confirm, capture, talkers, talkers_json}, request.kind) !=
               0 ||
           request.arguments.contains("events") || request.arguments.contains("delete");
}

}  // namespace

Client::Client(const std::optional<std::string>& socket, const Request& request)
    : router_(connect_to_router(socket ? std::vector<std::filesystem::path>{*socket}
                                       : default_sockets(Account::current()))) {
    if (!may_take_long(request)) {
        constexpr timeval timeout{.tv_sec = 30};
        ::setsockopt(router_.get(), SOL_SOCKET, SO_RCVTIMEO, &timeout, sizeof timeout);
    }
    const std::string line = encode(request);
    ::send(router_.get(), line.data(), line.size(), MSG_NOSIGNAL);
}

std::string Client::next_reply() {
    std::array<char, 1 << 16> buffer;
    for (;;) {
        std::string_view rest = unread_;
        if (std::optional<Reply> reply = take_reply(rest)) {
            unread_.erase(0, unread_.size() - rest.size());
            if (reply->outcome == Reply::Outcome::invalid) throw InputError(reply->text);
            if (reply->outcome == Reply::Outcome::failed) throw std::runtime_error(reply->text);
            has_more_ = reply->outcome == Reply::Outcome::partial;
            return std::move(reply->text);
        }
        const ssize_t size = ::recv(router_.get(), buffer.data(), buffer.size(), 0);
        if (size < 0 && errno == EINTR) continue;
        if (size < 0 && errno == EAGAIN)
            throw std::runtime_error("the router does not answer; is it still starting?");
        if (size <= 0)
            throw std::runtime_error("the router stopped, or ran out of memory, before it had answered");
        unread_.append(buffer.data(), static_cast<std::size_t>(size));
    }
}

}  // namespace sluice::control
