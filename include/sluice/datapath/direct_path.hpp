#pragma once

#include "sluice/counters/counters.hpp"
#include "sluice/datapath/burst.hpp"
#include "sluice/snapshot/snapshot.hpp"

namespace sluice::datapath {

/// The slow path of a worker that classifies for itself. Each burst gets all of its verdicts before the next
/// is read, so no packet waits and none can overtake another.
class DirectPath {
public:
    explicit DirectPath(counters::WorkerCounters& counters) : counters_(counters) {}

    void adopt(const snapshot::Snapshot& snapshot, cache::FlowCache& cache) {
        tables_ = snapshot.tables.get();
        cache_ = &cache;
    }

    /// Sets the results of the packets in `missed`, classifying each flow once, and fills the cache.
    void answer(const Burst& burst, cache::BurstMask missed, cache::Time now, Results& results);
    /// Sets every result, without the cache. The packets need no hashes.
    void classify(std::span<const packet::Summary> packets, cache::Result* results);

private:
    counters::WorkerCounters& counters_;
    const classify::Tables* tables_ = nullptr;
    cache::FlowCache* cache_ = nullptr;
    std::array<packet::Summary, burst_size> requests_;
    std::array<classify::Verdict, burst_size> verdicts_;
    Results answers_{};
};

}  // namespace sluice::datapath
