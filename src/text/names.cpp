#include "sluice/text/names.hpp"

#include <vector>

#include <fmt/format.h>
#include <fmt/ranges.h>

#include "sluice/text/input_error.hpp"
#include "sluice/text/printable.hpp"

namespace sluice::text {
namespace {

char lower_letter(char letter) {
    return letter >= 'A' && letter <= 'Z' ? static_cast<char>(letter - 'A' + 'a') : letter;
}

/// Insertions, deletions, substitutions and swaps of neighbours that turn `a` into `b`.
std::size_t edit_distance(std::string_view a, std::string_view b) {
    std::vector<std::size_t> table((a.size() + 1) * (b.size() + 1));
    const auto at = [&](std::size_t i, std::size_t j) -> auto& { return table[i * (b.size() + 1) + j]; };
    for (std::size_t i = 0; i <= a.size(); ++i) {
        for (std::size_t j = 0; j <= b.size(); ++j) {
            if (i == 0 || j == 0) {
                at(i, j) = i + j;
                continue;
            }
            const std::size_t differs = a[i - 1] == b[j - 1] ? 0 : 1;
            at(i, j) = std::min({at(i - 1, j) + 1, at(i, j - 1) + 1, at(i - 1, j - 1) + differs});
            if (i > 1 && j > 1 && a[i - 1] == b[j - 2] && a[i - 2] == b[j - 1]) {
                at(i, j) = std::min(at(i, j), at(i - 2, j - 2) + 1);
            }
        }
    }
    return table.back();
}

}  // namespace

std::string lower_case(std::string_view text) {
    std::string lower(text);
    for (char& letter : lower) letter = lower_letter(letter);
    return lower;
}

bool equal_ignoring_case(std::string_view a, std::string_view b) {
    return std::ranges::equal(a, b, {}, lower_letter, lower_letter);
}

std::optional<std::string_view> nearest_name(std::string_view given,
                                             std::span<const std::string_view> names) {
    constexpr std::size_t compared = 64;
    const std::string typed = lower_case(given.substr(0, compared));
    std::optional<std::string_view> nearest;
    std::size_t least = compared;
    for (const std::string_view name : names) {
        const std::string valid = lower_case(name.substr(0, compared));
        std::size_t distance = edit_distance(typed, valid);
        const std::size_t shorter = std::min(typed.size(), valid.size());
        // An abbreviation or a spelling-out, such as 'addr' or 'protocol', is nearer than its edits say.
        if (shorter >= 3 && (typed.starts_with(valid) || valid.starts_with(typed))) {
            distance = std::min<std::size_t>(distance, 2);
        }
        if (distance < least && 2 * distance <= std::max(typed.size(), valid.size())) {
            least = distance;
            nearest = name;
        }
    }
    return nearest;
}

std::string unknown_name(std::string_view what, std::string_view given,
                         std::span<const std::string_view> names) {
    constexpr std::size_t listed = 48;
    std::string message = fmt::format("unknown {} {}", what, quote(given));
    if (const auto nearest = nearest_name(given, names)) message += "; did you mean " + quote(*nearest) + '?';
    const auto shown = names.first(std::min(listed, names.size()));
    return message + printable(fmt::format(" (valid: {}{})", fmt::join(shown, ", "),
                                           names.size() > listed ? ", ..." : ""));
}

std::size_t choose_name(std::string_view what, std::string_view given,
                        std::span<const std::string_view> names) {
    for (std::size_t i = 0; i < names.size(); ++i) {
        if (equal_ignoring_case(names[i], given)) return i;
    }
    if (given.find(',') != std::string_view::npos)
        throw InputError(fmt::format(
            "{} is more than one {}: where several may stand, a list is written [a, b]", quote(given), what));
    throw InputError(unknown_name(what, given, names));
}

}  // namespace sluice::text
