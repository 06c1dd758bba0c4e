#pragma once

#include <span>
#include <vector>

#include "sluice/rules/match_set.hpp"

namespace sluice::rules {

/// For each of `narrow`, the first of `wide` that covers it, or null. The answers are those of
/// MatchSet::covers(), which is called for only a few of the pairs.
std::vector<const MatchSet*> find_first_covering(std::span<const MatchSet> wide,
                                                 std::span<const MatchSet> narrow);

}  // namespace sluice::rules
