#pragma once

#include <cstdint>
#include <map>
#include <optional>
#include <string>
#include <string_view>

/// The control socket's protocol: one line from the client, and one reply from the router.
/// These functions are pure, and take any bytes.
namespace sluice::control {

struct Request {
    enum class Kind : std::uint8_t {
        status,
        status_json,
        neighbors,
        neighbors_json,
        reload,
        top,
        connections,
        connections_json,
        routes,
        routes_json,
        explain,
        explain_json,
        capture,  ///< Has many replies; see CaptureThread.
        confirm,
        talkers,
        talkers_json,
        set,
    };

    Kind kind{};
    std::uint16_t rows = 0;  ///< Of the screen, for `top` alone.
    std::map<std::string, std::string> arguments;

    [[nodiscard]] std::optional<std::string> argument(const std::string& name) const {
        const auto found = arguments.find(name);
        return found != arguments.end() ? std::optional{found->second} : std::nullopt;
    }
    bool operator==(const Request&) const = default;
};

struct Reply {
    /// The first three are in the order of the client's exit status. A long listing comes as `partial`
    /// replies and a last one.
    enum class Outcome : std::uint8_t { ok, failed, invalid, partial };

    Outcome outcome{};
    std::string text;

    bool operator==(const Reply&) const = default;
};

/// A command, alone or with `json`; or `top ROWS`. Then any ` NAME=VALUE`, with the value in hexadecimal, and
/// a newline.
std::string encode(const Request& request);
/// Whether there is a whole line, or more bytes than any request has.
bool is_whole_request(std::string_view bytes);
std::optional<Request> parse_request(std::string_view bytes);

/// `OUTCOME LENGTH`, a newline, and that many bytes of text.
std::string encode(const Reply& reply);
/// Takes the first reply off the front. Nothing if that is truncated.
std::optional<Reply> take_reply(std::string_view& bytes);

}  // namespace sluice::control
