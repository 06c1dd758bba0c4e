#pragma once

#include <string_view>
#include <tuple>

#include "sluice/cache/policies/adaptive.hpp"
#include "sluice/cache/policies/fifo.hpp"
#include "sluice/cache/policies/hpc.hpp"
#include "sluice/cache/policies/l2a.hpp"
#include "sluice/cache/policies/lfc.hpp"
#include "sluice/cache/policies/lfu.hpp"
#include "sluice/cache/policies/lru.hpp"
#include "sluice/cache/policies/probabilistic.hpp"
#include "sluice/cache/policies/slru.hpp"
#include "sluice/cache/policies/sp.hpp"
#include "sluice/cache/policies/wlru.hpp"

namespace sluice::cache {

template <Policy P>
struct Listed {
    std::string_view name;
    std::string_view summary;
    unsigned parameter = 0;
    bool variant = false;  ///< Another line's policy with a different parameter.
};

/// Every online policy. The config, the simulator, the help, the tests and the benchmarks follow from this.
inline constexpr std::tuple listed_policies{
    Listed<Adaptive>{"adaptive", "learns how long each kind of flow is worth keeping"},
    Listed<Lru>{"lru", "evicts the least recently used"},
    Listed<Fifo>{"fifo", "evicts the oldest"},
    Listed<SaturatingPriority>{"sp", "flows enter at the bottom and climb a rank a hit"},
    Listed<SegmentedLru>{"slru", "LRU that flows enter half way up"},
    Listed<HitPriority>{"hpc", "half of a set is for flows with 4 hits", 4},
    Listed<HitPriority>{"hpc1", "half of a set is for flows with a hit", 1, true},
    Listed<HitPriority>{"hpc2", "half of a set is for flows with 2 hits", 2, true},
    Listed<HitPriority>{"hpc8", "half of a set is for flows with 8 hits", 8, true},
    Listed<HitPriority>{"hpc16", "half of a set is for flows with 16 hits", 16, true},
    Listed<Lfu>{"lfu", "hits count up to 3, and misses count them down", 3},
    Listed<Lfu>{"lfu2", "hits count up to 2, and misses count them down", 2, true},
    Listed<Probabilistic>{"probabilistic", "LRU that admits flows as often as it hits"},
    Listed<LeastFlowCount>{"lfc", "evicts the flow with the fewest hits"},
    Listed<LastTwoArrivals>{"l2a", "evicts by the sum of the last two times of use"},
    Listed<WeightedLru>{"wlru", "LRU that spares flows of over 10 packets a second"},
};

/// Calls `visit` with each Listed<P>, in order.
void for_each_policy(auto visit) {
    std::apply([&](const auto&... listed) { (visit(listed), ...); }, listed_policies);
}

}  // namespace sluice::cache
