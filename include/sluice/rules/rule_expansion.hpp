#pragma once

#include <optional>
#include <span>
#include <vector>

#include "sluice/config/config.hpp"
#include "sluice/rules/box.hpp"

namespace sluice::rules {

/// A kind of flow key. Most rules can match only some kinds.
struct KeyKind {
    packet::Family family;
    bool has_ports;
};

/// How many boxes a rule becomes. Nothing if they would be many, or if it has a set, a `not` or a field with
/// no lane: such a rule is for a RuleBlock.
std::optional<std::size_t> boxes_for(const config::Rule& rule);

/// The boxes of `rules` that can hold a key of `kind`, ranked by their rule's position in the list.
std::vector<Box> expand(std::span<const config::Rule* const> rules, KeyKind kind);

}  // namespace sluice::rules
