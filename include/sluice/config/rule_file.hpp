#pragma once

#include <optional>
#include <string>
#include <vector>

#include "sluice/config/config.hpp"

namespace sluice::config {

/// A ClassBench filter set: `@SRC DST LOW : HIGH LOW : HIGH PROTOCOL/MASK [FLAGS/MASK]` on each line.
struct RuleFile {
    struct Filter {
        Match match;
        std::uint32_t line = 0;
    };

    std::string file;
    std::vector<Filter> filters;
    std::optional<Location> flags_column;  ///< Where the sixth column, which is ignored, first appears.
};

/// `bytes` may be in any form that decode_text() takes. Throws InputError, naming `file`.
RuleFile parse_rule_file(std::string bytes, const std::string& file);

}  // namespace sluice::config
