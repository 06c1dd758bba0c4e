#pragma once

#include <algorithm>

#include "sluice/cache/ranks.hpp"

namespace sluice::cache {

/// Least frequently used, with small counters (Li et al.). A miss takes the entry with the lowest counter,
/// the least recent among equals: at zero it is replaced, else it counts down and the flow stays out.
class Lfu : public PolicyBase {
public:
    /// The parameter is the counters' cap, at most 15.
    explicit Lfu(const PolicySetup& setup) : PolicyBase(setup), cap_(setup.parameter) {}

    void hit(auto set, Way way, const Access& /*access*/) const {
        const unsigned count = std::min(ranks::counter(set.words[way]) + 1, cap_);
        ranks::raise(set, way, 0);
        set.words[way] = ranks::word(0, count);
    }

    static std::optional<Way> admit(auto set, const Access& /*access*/) {
        // Empty ways have the lowest ranks and count zero, so they come first.
        const Way way = set.least([&](Way each) { return set.words[each] ^ ranks::rank_mask; });
        if (ranks::counter(set.words[way]) != 0) {
            set.words[way] -= ranks::word(0, 1);
            return std::nullopt;
        }
        ranks::raise(set, way, 0);
        return way;
    }

private:
    unsigned cap_;
};

}  // namespace sluice::cache
