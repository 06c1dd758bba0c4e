#include "sluice/control/text.hpp"

#include <fmt/core.h>

namespace sluice::control {
namespace {

bool continues_character(char byte) {
    return (static_cast<std::uint8_t>(byte) & 0xc0) == 0x80;
}

/// The bytes of the character that `text` starts with, or zero if it is ill-formed (RFC 3629, section 4).
std::size_t character_length(std::string_view text) {
    const auto lead = static_cast<std::uint8_t>(text[0]);
    if (lead < 0x80) return 1;
    const std::size_t length = lead < 0xe0 ? 2 : lead < 0xf0 ? 3 : 4;
    if (lead < 0xc2 || lead > 0xf4 || text.size() < length) return 0;
    for (const char byte : text.substr(1, length - 1)) {
        if (!continues_character(byte)) return 0;
    }
    const auto second = static_cast<std::uint8_t>(text[1]);
    const bool overlong = (lead == 0xe0 && second < 0xa0) || (lead == 0xf0 && second < 0x90);
    const bool no_character = (lead == 0xed && second > 0x9f) || (lead == 0xf4 && second > 0x8f);
    return overlong || no_character ? 0 : length;
}

template <class Show>
std::string map_characters(std::string_view text, Show show) {
    std::string shown;
    while (!text.empty()) {
        const std::size_t length = character_length(text);
        shown += show(length == 0 ? "\uFFFD" : text.substr(0, length));
        text.remove_prefix(length == 0 ? 1 : length);
    }
    return shown;
}

}  // namespace

std::string valid_utf8(std::string_view text) {
    return map_characters(text, [](std::string_view character) { return character; });
}

std::string printable(std::string_view text) {
    return map_characters(text, [](std::string_view character) -> std::string {
        if (character == "\n") return "\\n";
        if (character == "\t") return "\\t";
        const auto last = static_cast<std::uint8_t>(character.back());
        const bool control = last < 0x20 || last == 0x7f || (character[0] == '\xc2' && last < 0xa0);
        return control ? fmt::format("\\x{:02x}", last) : std::string{character};
    });
}

std::string_view shortened(std::string_view text, std::size_t bytes) {
    while (bytes > 0 && bytes < text.size() && continues_character(text[bytes])) --bytes;
    return text.substr(0, bytes);
}

std::string grouped(std::uint64_t number) {
    std::string text = std::to_string(number);
    for (std::size_t end = text.size(); end > 3; end -= 3) text.insert(end - 3, 1, ',');
    return text;
}

std::string scaled(double number) {
    if (number < 999.5) return fmt::format("{:.0f}", number);
    std::string_view units = "kMGTPE";
    for (number /= 1000; number >= 999.5 && units.size() > 1; number /= 1000) units.remove_prefix(1);
    const int decimals = number < 9.995 ? 2 : number < 99.95 ? 1 : 0;
    return fmt::format("{:.{}f}{}", number, decimals, units.front());
}

std::string percent(double share) {
    return fmt::format("{:.1f}%", 100 * share);
}

}  // namespace sluice::control
