#pragma once

#include <span>

#include "firewall.hpp"

namespace sluice::import {

/// What some rules, and the chains that they enter, can do to a packet.
struct Effects {
    bool accepts = false;
    bool drops = false;
    bool rejects = false;
    bool observes = false;  ///< With a log, a limit or a dynamic set.
    bool rewrites = false;
    bool fills_sets = false;
    bool sets_dscp = false;
    bool reads_dscp = false;
    bool reads_state = false;
    bool acts = false;     ///< Some rule, supported or not, does more than log, count or return.
    bool decides = false;  ///< Every packet gets a verdict. operator|= leaves this alone.

    Effects& operator|=(const Effects& other);
};

/// What may change if a rule is left out.
struct Consequence {
    bool more = false, less = false;  ///< How much traffic passes.
    bool translation = false;
    bool marks = false;

    Consequence& operator|=(const Consequence& other);
    [[nodiscard]] std::string text() const;
};

/// Answers what the rules of a firewall can do, and which packets can get to them.
class Reach {
public:
    explicit Reach(const Firewall& firewall) : firewall_(firewall) {}

    /// Unsupported rules count only for `acts`. Throws InputError if chains loop, or nest deeper than a
    /// config allows.
    Effects of_chain(const std::string& key, std::size_t depth = 0);
    /// Whether leaving `rule` out loses no more than log lines and counters.
    bool only_observes(const Rule& rule);
    /// Of leaving out the first of `rules`. The others follow it in its chain.
    Consequence consequence_of_omitting(std::span<const Rule> rules, bool returns_to_drop);
    /// False if none of `packets` that enter `base` can get to `rule`, which is in `chain`. Where that is too
    /// hard to tell, the answer is true.
    bool can_reach(const BaseChain& base, const Chain& chain, const Rule& rule, const Cases& packets);

private:
    struct Place {
        const Chain* chain;
        const Rule* rule;
    };

    Effects of_rules(std::span<const Rule> rules, std::size_t depth);
    bool ends_chain(const Rule& rule);
    bool search_back(const Chain& root, Place place, Cases packets, bool is_steady);

    const Firewall& firewall_;
    std::map<std::string, Effects> known_;
    std::multimap<const Chain*, Place> callers_;
    std::size_t steps_ = 0;
};

}  // namespace sluice::import
