#pragma once

#include <string>
#include <string_view>

#include "sluice/text/numbers.hpp"

/// Formats numbers and user-given names for display.
namespace sluice::stats {

/// `text` itself if it is UTF-8, which a file's name need not be; else printable() of it.
std::string valid_utf8(std::string_view text);

/// 1.23M, in at most five characters.
std::string scaled(double number);

/// 12.3%
std::string percent(double share);

}  // namespace sluice::stats
