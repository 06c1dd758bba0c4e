#pragma once

#include <span>
#include <vector>

#include "sluice/classify/acl_context.hpp"

namespace sluice::classify {

/// The most combinations that the lists of all rules may expand to, in one family.
inline constexpr std::size_t max_rule_entries = 1'000'000;

/// A kind of flow key. Most rules can match only some kinds.
struct KeyKind {
    packet::Family family;
    bool has_ports;
};

/// The entries of `rules` that can match a key of `kind`, ranked by their rule's position in the list.
/// Throws config::InputError past max_rule_entries.
std::vector<AclEntry> expand(std::span<const config::Rule* const> rules, KeyKind kind);

}  // namespace sluice::classify
