#pragma once

#include "sluice/datapath/egress.hpp"
#include "sluice/datapath/gathering.hpp"

namespace sluice::datapath {

/// The slow path of a worker that classifies for itself. It answers a burst's misses at once, unless the
/// worker lets them gather.
///
/// No packet can overtake one that waits with the same key and hash. Such a flow is not in the cache, and all
/// that wait are sent before the cache is filled or passed by.
class DirectPath {
public:
    DirectPath(const WorkerClock& clock, Egress& egress, counters::WorkerCounters& counters)
        : clock_(clock), egress_(egress), counters_(counters) {}

    /// Call it after Egress::adopt(). It sends the packets that wait, by the new tables.
    void adopt(const snapshot::Snapshot& snapshot, cache::FlowCache& cache);

    /// Sets the results of the packets in `missed`, classifying each flow once, and fills the cache.
    void answer(const Burst& burst, cache::BurstMask missed, Results& results);
    /// Takes the packets in `missed`, to answer and send them with those of other bursts. Returns false if
    /// they must be answered at once instead.
    [[nodiscard]] bool gather(const Burst& burst, cache::BurstMask missed);
    /// Sets every result, without the cache. The packets need no hashes.
    void answer_uncached(std::span<const packet::Summary> packets, cache::Result* results);

    /// Call between bursts.
    void poll(bool idle) {
        if (waiting_.count != 0 && (idle || is_due())) release();
    }
    /// Drops every waiting packet. For when all lcores have ended.
    void discard(ExceptionPath& exceptions);

private:
    [[nodiscard]] bool is_due() const {
        return gathering_.is_due(waiting_.count, clock_.cycles - waiting_since_);
    }
    /// Answers and sends the packets that wait.
    void release();
    void send_waiting();
    /// Returns how many flows the packets have.
    std::size_t classify_and_fill(const Burst& burst, cache::BurstMask missed, Results& results);
    void classify(std::span<const packet::Summary> packets, cache::Result* results);

    const WorkerClock& clock_;
    Egress& egress_;
    counters::WorkerCounters& counters_;
    const classify::Tables* tables_ = nullptr;
    cache::FlowCache* cache_ = nullptr;
    bool verified_ = true;
    Gathering gathering_;
    eal::Cycles waiting_since_ = 0;
    Burst waiting_;
    Results waiting_results_{};
    std::array<packet::Summary, burst_size> requests_;
    std::array<classify::Verdict, burst_size> verdicts_;
    Results answers_{};
};

}  // namespace sluice::datapath
