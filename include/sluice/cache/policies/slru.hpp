#pragma once

#include <algorithm>

#include "sluice/cache/policies/lru.hpp"

namespace sluice::cache {

/// Segmented LRU. A flow enters at the top of the lower half, and only a hit takes it higher.
struct SegmentedLru : Lru {
    using Lru::Lru;
    static constexpr unsigned own_ways = 8;

    static std::optional<Way> admit(auto set, const Access& /*access*/) {
        const Way way = ranks::vacancy(set);
        ranks::raise(set, way, std::min(set.ways() / 2, ranks::rank(set.words[way])));
        return way;
    }
};

}  // namespace sluice::cache
