#pragma once

#include <cstdint>
#include <string>

/// Numbers for reports.
namespace sluice {

/// Formats a number with thousands separators, as in 1,234,567.
inline std::string grouped(std::uint64_t number) {
    std::string text = std::to_string(number);
    for (std::size_t end = text.size(); end > 3; end -= 3) text.insert(end - 3, 1, ',');
    return text;
}

/// Returns `part / whole`, or zero if `whole` is zero.
template <class Part, class Whole>
double ratio(Part part, Whole whole) {
    return whole > 0 ? static_cast<double>(part) / static_cast<double>(whole) : 0;
}

}  // namespace sluice
