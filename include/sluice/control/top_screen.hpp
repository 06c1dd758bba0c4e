#pragma once

#include <string>

#include "sluice/control/report.hpp"

namespace sluice::control {

/// What `top` shows, in at most `rows` lines, with rates since `before` (see History::baseline). Headings are
/// the lines that start with no space. Names come last in a line, and all else fits 80 columns.
std::string top_screen(const Report& report, const dataplane::Totals& before, std::size_t rows);

}  // namespace sluice::control
