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
    std::shared_ptr<ValueList> values;
};
using Ipsets = std::map<std::string, Ipset, std::less<>>;

/// Reads what follows `-A CHAIN`. A chain's key is `key_prefix` and its name, and `firewall` has all that a
/// rule may jump to.
Rule read_iptables_rule(std::span<const Argument> arguments, const std::string& key_prefix,
                        const Firewall& firewall, const Ipsets& ipsets);

}  // namespace sluice::import
