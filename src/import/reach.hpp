#pragma once

#include <span>

#include "firewall.hpp"

namespace sluice::import {

/// What some rules, and the chains that they enter, can do to a packet.
struct Effects {
    bool accepts = false;
    bool drops = false;
    bool rejects = false;
    bool observes = false;  ///< With a log or a limit.
    bool rewrites = false;
    bool sets_dscp = false;
    bool reads_dscp = false;
    bool reads_state = false;

    Effects& operator|=(const Effects& other);
};

/// Finds the Effects of rules. Those that are unsupported have none.
class Reach {
public:
    explicit Reach(const Firewall& firewall) : firewall_(firewall) {}

    /// Throws InputError if chains loop, or nest deeper than a config allows.
    Effects of_chain(const std::string& key, std::size_t depth = 0);
    /// Whether more or less traffic passes without the first of `rules`. The others follow it in its chain.
    std::string consequence_of_omitting(std::span<const Rule> rules, bool returns_to_drop);

private:
    Effects of_rules(std::span<const Rule> rules, std::size_t depth);

    const Firewall& firewall_;
    std::map<std::string, Effects> known_;
};

}  // namespace sluice::import
