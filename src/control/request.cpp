#include "sluice/control/request.hpp"

#include <algorithm>
#include <array>
#include <charconv>

#include <fmt/core.h>

namespace sluice::control {
namespace {

constexpr auto request_words =
    std::to_array<std::string_view>({"status", "status json", "neighbors", "neighbors json", "reload", "top",
                                     "connections", "connections json", "routes", "routes json", "explain",
                                     "explain json", "capture", "confirm", "talkers", "talkers json", "set"});
constexpr std::array<std::string_view, 4> outcome_words{"ok", "failed", "invalid", "partial"};

/// The number in a line that is `word`, a space and digits.
template <class Number>
std::optional<Number> number_after(std::string_view word, std::string_view line) {
    if (!line.starts_with(word) || !line.substr(word.size()).starts_with(' ')) return std::nullopt;
    Number number = 0;
    const char* const last = line.data() + line.size();
    const auto [end, error] = std::from_chars(line.data() + word.size() + 1, last, number);
    return error == std::errc{} && end == last ? std::optional{number} : std::nullopt;
}

/// Takes the arguments off the end of a line. False if one is malformed.
bool take_arguments(std::string_view& line, std::map<std::string, std::string>& arguments) {
    for (std::size_t sign = 0; (sign = line.rfind('=')) != std::string_view::npos;) {
        const std::size_t space = line.rfind(' ', sign);
        const std::string_view digits = line.substr(sign + 1);
        if (space == std::string_view::npos || digits.size() % 2 != 0) return false;
        std::string value;
        for (const char* at = digits.data(); at != digits.data() + digits.size(); at += 2) {
            std::uint8_t byte = 0;
            if (std::from_chars(at, at + 2, byte, 16).ptr != at + 2) return false;
            value += static_cast<char>(byte);
        }
        arguments.emplace(line.substr(space + 1, sign - space - 1), std::move(value));
        line = line.substr(0, space);
    }
    return true;
}

}  // namespace

std::string encode(const Request& request) {
    std::string line{request_words.at(static_cast<std::size_t>(request.kind))};
    if (request.kind == Request::Kind::top) line += fmt::format(" {}", request.rows);
    for (const auto& [name, value] : request.arguments) {
        line += ' ' + name + '=';
        for (const char byte : value) line += fmt::format("{:02x}", static_cast<std::uint8_t>(byte));
    }
    return line + '\n';
}

bool is_whole_request(std::string_view bytes) {
    constexpr std::size_t longest = 1 << 18;
    return bytes.size() > longest || bytes.find('\n') != std::string_view::npos;
}

std::optional<Request> parse_request(std::string_view bytes) {
    if (!bytes.ends_with('\n')) return std::nullopt;
    std::string_view line = bytes.substr(0, bytes.size() - (bytes.ends_with("\r\n") ? 2 : 1));
    Request request{Request::Kind::top};
    if (!take_arguments(line, request.arguments)) return std::nullopt;
    if (const auto rows = number_after<std::uint16_t>("top", line)) return request.rows = *rows, request;
    const auto* const word = std::ranges::find(request_words, line);
    if (word == request_words.end() || *word == "top") return std::nullopt;
    request.kind = static_cast<Request::Kind>(word - request_words.begin());
    return request;
}

std::string encode(const Reply& reply) {
    return fmt::format("{} {}\n{}", outcome_words.at(static_cast<std::size_t>(reply.outcome)),
                       reply.text.size(), reply.text);
}

std::optional<Reply> take_reply(std::string_view& bytes) {
    const std::size_t end = bytes.find('\n');
    if (end == std::string_view::npos) return std::nullopt;
    const std::string_view rest = bytes.substr(end + 1);
    for (std::size_t outcome = 0; outcome < outcome_words.size(); ++outcome) {
        const auto size = number_after<std::size_t>(outcome_words[outcome], bytes.substr(0, end));
        if (!size || *size > rest.size()) continue;
        bytes = rest.substr(*size);
        return Reply{static_cast<Reply::Outcome>(outcome), std::string{rest.substr(0, *size)}};
    }
    return std::nullopt;
}

}  // namespace sluice::control
