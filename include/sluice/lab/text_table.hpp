#pragma once

#include <string>
#include <vector>

#include "sluice/text/numbers.hpp"

namespace sluice::lab {

struct TextTable {
    std::vector<std::string> header;
    std::size_t name_columns = 1;                ///< These are aligned left; the rest are numbers.
    std::vector<std::vector<std::string>> rows;  ///< An empty row separates two groups.
};

std::string to_text(const TextTable& table);
std::string to_html(const TextTable& table);

/// 0.1234 as "12.34%".
std::string percent(double share);

}  // namespace sluice::lab
