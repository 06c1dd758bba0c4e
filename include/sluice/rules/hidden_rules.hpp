#pragma once

#include <cstddef>
#include <span>
#include <vector>

#include "sluice/config/config.hpp"

namespace sluice::rules {

/// A rule that can never match, because one earlier rule of its chain takes every packet that it would.
struct HiddenRule {
    const config::Rule* rule;
    const config::Rule* by;  ///< The first such rule.

    bool operator==(const HiddenRule&) const = default;
};

/// In file order. A rule that only several earlier ones hide between them is not found.
std::vector<HiddenRule> find_hidden_rules(std::span<const config::Rule> rules);

}  // namespace sluice::rules
