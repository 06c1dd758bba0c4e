#pragma once

#include <span>

#include "firewall.hpp"

namespace sluice::import {

struct Argument {
    std::string text;
    bool is_quoted = false;
};

/// A set from `ipset save`. It has no values if its entries are more than addresses.
struct Ipset {
    packet::Family family{};
    std::uint64_t timeout = 0, max = 0;
    std::shared_ptr<ValueList> values;
    std::shared_ptr<ValueList> added;  ///< The dynamic set, if rules add to this set.
};
using Ipsets = std::map<std::string, Ipset, std::less<>>;

/// The table that a rule stands in.
struct IptablesTable {
    std::string key_prefix;  ///< The key of a chain is this prefix and the chain's name.
    packet::Family family{};
    const Firewall& firewall;  ///< It has all the chains that the rule may jump to.
    const Ipsets& ipsets;
};

/// Reads what follows `-A CHAIN`, and returns the parts of the rule.
std::vector<Rule> read_iptables_rule(std::span<const Argument> arguments, const IptablesTable& table);

}  // namespace sluice::import
