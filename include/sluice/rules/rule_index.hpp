#pragma once

#include <span>

#include "sluice/config/config.hpp"
#include "sluice/rules/decision_graph.hpp"

namespace sluice::rules {

/// Finds the first of a list of rules whose header fields match a key.
class RuleIndex {
public:
    /// boxes_for() must accept each of the rules. Throws OutOfMemory or std::bad_alloc.
    RuleIndex(std::span<const config::Rule* const> rules, eal::Heap heap);

    /// Sets first[i] to a position in the list of rules, or to its size, for at most cache::max_burst
    /// packets. Those outside `mask` get its size.
    void find(std::span<const packet::Summary> packets, Rank* first,
              cache::BurstMask mask = ~cache::BurstMask{0}) const;

    [[nodiscard]] std::size_t bytes() const { return ipv4_.bytes() + ipv6_.bytes(); }

private:
    Rank size_;
    DecisionGraph<packet::Family::ipv4> ipv4_;
    DecisionGraph<packet::Family::ipv6> ipv6_;
};

}  // namespace sluice::rules
