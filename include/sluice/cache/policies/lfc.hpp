#pragma once

#include <limits>

#include "sluice/cache/ranks.hpp"

namespace sluice::cache {

/// Least flow count: evicts the entry with the fewest hits, the least recent among equals. Counts never age.
struct LeastFlowCount : PolicyBase {
    using PolicyBase::PolicyBase;
    using Extra = std::uint32_t;  ///< Hits.

    static void hit(auto set, Way way, const Access& /*access*/) {
        set.extras[way] += set.extras[way] != std::numeric_limits<Extra>::max();
        ranks::raise(set, way, 0);
    }

    static std::optional<Way> admit(auto set, const Access& /*access*/) {
        // Empty ways have the lowest ranks and no hits, so they come first.
        const Way way = set.least([&](Way each) {
            return std::uint64_t{set.extras[each]} << ranks::rank_bits | (set.words[each] ^ ranks::rank_mask);
        });
        set.extras[way] = 0;
        ranks::raise(set, way, 0);
        return way;
    }
};

}  // namespace sluice::cache
