#include "sluice/control/http.hpp"

#include <fmt/core.h>
#include <netdb.h>

namespace sluice::control {
namespace {

struct HttpResponse {
    std::string_view status;
    std::string body;
};

bool header_has_ended(std::string_view bytes) {
    return bytes.find("\n\r\n") != std::string_view::npos || bytes.find("\n\n") != std::string_view::npos;
}

HttpResponse route(std::string_view request, const std::function<std::string()>& metrics) {
    // RFC 9112, section 3: METHOD TARGET VERSION
    const std::string_view line = request.substr(0, request.find('\n'));
    const std::size_t space = line.find(' ');
    const std::size_t version = line.rfind(" HTTP/1.");
    if (version == std::string_view::npos || version == space || !header_has_ended(request)) {
        return {"400 Bad Request", "This is not an HTTP/1 request, or its header is too long.\n"};
    }
    if (!line.starts_with("GET ") && !line.starts_with("HEAD ")) {
        return {"405 Method Not Allowed", "This port is read-only.\n"};
    }
    const std::string_view target = line.substr(space + 1, version - space - 1);
    if (target.substr(0, target.find('?')) != "/metrics")
        return {"404 Not Found", "The metrics are at /metrics.\n"};
    return {"200 OK", metrics()};
}

}  // namespace

os::FileDescriptor listen_at(const config::Endpoint& endpoint) {
    const addrinfo hints{.ai_flags = AI_NUMERICHOST | AI_NUMERICSERV, .ai_socktype = SOCK_STREAM};
    addrinfo* found = nullptr;
    const std::string port = std::to_string(endpoint.port);
    if (::getaddrinfo(to_string(endpoint.address).c_str(), port.c_str(), &hints, &found) != 0) {
        throw std::bad_alloc{};  // With numeric arguments it fails only for lack of memory.
    }
    const std::unique_ptr<addrinfo, void (*)(addrinfo*)> address{found, ::freeaddrinfo};

    os::FileDescriptor socket{::socket(address->ai_family, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0)};
    constexpr int yes = 1;
    if (!socket || ::setsockopt(socket.get(), SOL_SOCKET, SO_REUSEADDR, &yes, sizeof yes) != 0 ||
        ::bind(socket.get(), address->ai_addr, address->ai_addrlen) != 0 ||
        ::listen(socket.get(), SOMAXCONN) != 0) {
        throw std::runtime_error(
            fmt::format("stats.listen: {}; choose another address or port",
                        os::last_error("cannot listen on " + to_string(endpoint)).what()));
    }
    return socket;
}

bool is_whole_http_request(std::string_view bytes) {
    constexpr std::size_t longest = 16 << 10;
    return bytes.size() > longest || header_has_ended(bytes);
}

std::string http_response(std::string_view request, const std::function<std::string()>& metrics) {
    const HttpResponse answer = route(request, metrics);
    return fmt::format(
        "HTTP/1.1 {}\r\nContent-Type: text/plain; version=0.0.4; charset=utf-8\r\nContent-Length: {}\r\n"
        "X-Content-Type-Options: nosniff\r\nAllow: GET, HEAD\r\nConnection: close\r\n\r\n{}",
        answer.status, answer.body.size(), request.starts_with("HEAD ") ? std::string_view{} : answer.body);
}

}  // namespace sluice::control
