#include "sluice/stats/format.hpp"

#include <fmt/core.h>

#include "sluice/text/printable.hpp"

namespace sluice::stats {

std::string valid_utf8(std::string_view text) {
    return is_utf8(text) ? std::string{text} : printable(text);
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

}  // namespace sluice::stats
