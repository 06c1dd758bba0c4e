#pragma once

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

/// The boxes of `rules` that can hold a key of `kind`, ranked by their rule's position in the list.
/// The loader has bounded their number, by config::limits::expanded_rules.
std::vector<Box> expand(std::span<const config::Rule* const> rules, KeyKind kind);

}  // namespace sluice::rules
