#pragma once

#include <string>
#include <vector>

#include "sluice/config/config.hpp"

namespace sluice::control {

/// How one config differs from another, a printable line for each difference. A rule that
/// has only moved to another line does not count.
struct ConfigDiff {
    std::vector<std::string> live;
    std::vector<std::string> needs_restart;

    static ConfigDiff between(const config::Config& old, const config::Config& next);
};

}  // namespace sluice::control
