#pragma once

#include "sluice/cache/policies/slru.hpp"

namespace sluice::cache {

/// Segmented LRU over wide sets.
struct Adaptive : SegmentedLru {
    using SegmentedLru::SegmentedLru;
    static constexpr unsigned own_ways = 16;
};

}  // namespace sluice::cache
