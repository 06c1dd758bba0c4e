#include "sluice/control/request.hpp"

#include <algorithm>
#include <array>
#include <charconv>

#include <fmt/core.h>

namespace sluice::control {
namespace {

constexpr std::array<std::string_view, 8> request_words{"status",         "status json",     "neighbors",
                                                        "neighbors json", "reload",          "top",
                                                        "connections",    "connections json"};
constexpr std::array<std::string_view, 3> outcome_words{"ok", "failed", "invalid"};

/// The number in a line that is `word`, a space and digits.
template <class Number>
std::optional<Number> number_after(std::string_view word, std::string_view line) {
    if (!line.starts_with(word) || !line.substr(word.size()).starts_with(' ')) return std::nullopt;
    Number number = 0;
    const char* const last = line.data() + line.size();
    const auto [end, error] = std::from_chars(line.data() + word.size() + 1, last, number);
    return error == std::errc{} && end == last ? std::optional{number} : std::nullopt;
}

}  // namespace

std::string encode(const Request& request) {
    const std::string_view word = request_words.at(static_cast<std::size_t>(request.kind));
    return request.kind == Request::Kind::top ? fmt::format("{} {}\n", word, request.rows)
                                              : fmt::format("{}\n", word);
}

bool is_whole_request(std::string_view bytes) {
    constexpr std::size_t longest = 64;
    return bytes.size() > longest || bytes.find('\n') != std::string_view::npos;
}

std::optional<Request> parse_request(std::string_view bytes) {
    if (!bytes.ends_with('\n')) return std::nullopt;
    const std::string_view line = bytes.substr(0, bytes.size() - (bytes.ends_with("\r\n") ? 2 : 1));
    if (const auto rows = number_after<std::uint16_t>("top", line)) return Request{Request::Kind::top, *rows};
    const auto* const word = std::ranges::find(request_words, line);
    if (word == request_words.end() || *word == "top") return std::nullopt;
    return Request{static_cast<Request::Kind>(word - request_words.begin())};
}

std::string encode(const Reply& reply) {
    return fmt::format("{} {}\n{}", outcome_words.at(static_cast<std::size_t>(reply.outcome)),
                       reply.text.size(), reply.text);
}

std::optional<Reply> parse_reply(std::string_view bytes) {
    const std::size_t end = bytes.find('\n');
    if (end == std::string_view::npos) return std::nullopt;
    const std::string_view text = bytes.substr(end + 1);
    for (std::size_t outcome = 0; outcome < outcome_words.size(); ++outcome) {
        if (number_after<std::size_t>(outcome_words[outcome], bytes.substr(0, end)) == text.size()) {
            return Reply{static_cast<Reply::Outcome>(outcome), std::string{text}};
        }
    }
    return std::nullopt;
}

}  // namespace sluice::control
