#pragma once

#include "firewall.hpp"

namespace sluice::import {

inline constexpr const char* complex_elements = "a set that rules fill with more than single addresses";
inline constexpr const char* several_timeouts = "a set that rules fill with different timeouts";

/// Adds `addresses` to the translation of `rule`, which has its target and its ports already.
void add_nat_host(Rule& rule, const config::AddressRange& addresses);

/// Collects the parts of one rule of a dump. Linux runs a rule from left to right, so a limit is charged and
/// an address is added to a set even if a later test fails. A test after such a step begins a new part, and
/// join_parts() later turns the parts into as few rules as keep that meaning.
struct RuleParts {
    std::vector<Rule> closed;
    Rule open;

    /// Begins a new part, which applies only if the open part matches.
    void close();
    /// Begins a new part if the open part has a limit or an action.
    void close_if_active();

    void require(const Cases& cases);
    /// Adds a test that Linux makes after the open part's limit but before its actions. So the limit is
    /// charged whether the test passes or not.
    void require_before_actions(const Cases& cases);
    void limit(Limit limit);
    /// With `renews`, an address that is already in the set gets its full timeout again.
    void add(const Addition& addition, bool renews);

    /// How a limit that has a bucket for each value of `keys` is kept in a config. A key to which the open
    /// part allows one value is ignored. Throws Unsupported if more than an address remains.
    [[nodiscard]] std::optional<PerAddress> per(const std::map<Field, std::optional<unsigned>>& keys,
                                                packet::Family family) const;

    /// Returns all parts, each with the comment and the caveats of the whole rule.
    std::vector<Rule> finish() &&;
};

}  // namespace sluice::import
