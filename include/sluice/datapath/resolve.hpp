#pragma once

#include "sluice/datapath/misses/gathering.hpp"
#include "sluice/datapath/misses/slow_path_client.hpp"

namespace sluice::datapath {

/// The stage `resolve`: gets a verdict from classify::resolve() for each packet that has none. It asks at
/// once, or lets the packet wait: in the miss queue if there are slow-path lcores, and for the misses of the
/// next few bursts if the worker is saturated. Packets that have waited are released into the pipeline again.
class Resolver {
public:
    /// `slow_path` is null if the worker classifies for itself.
    Resolver(const WorkerClock& clock, SlowPathClient* slow_path, Release release,
             counters::WorkerCounters& counters)
        : clock_(clock), slow_path_(slow_path), release_(std::move(release)), counters_(counters) {}

    void adopt(const snapshot::Snapshot& snapshot, const snapshot::WorkerState& state);

    /// Returns `packets` without those that now wait.
    BurstMask run(Burst& burst, BurstMask packets);

    /// Call between bursts. Returns whether any verdicts came from the slow path.
    bool poll(bool idle) {
        if (gathered_count_ != 0 && (idle || is_due())) release_gathered(true);
        return slow_path_ != nullptr && slow_path_->poll(idle);
    }
    /// After a reload the gathered misses may not fill the cache, which may go by another kind of hash.
    void release_gathered(bool may_fill_cache);
    /// Drops every waiting packet. For when all lcores have ended.
    void discard(ExceptionPath& exceptions);

private:
    /// Returns the packets that now wait.
    BurstMask defer(Burst& burst, BurstMask packets, BurstMask unresolved);
    BurstMask queue_first_packets(Burst& burst, BurstMask packets, BurstMask unresolved);
    /// False if the misses have to be answered at once instead.
    bool gather(const Burst& burst, BurstMask missed);
    [[nodiscard]] bool is_due() const {
        return gathering_.is_due(gathered_count_, clock_.cycles - gathered_since_);
    }

    /// Returns the packets that shared the verdict of an earlier packet of their flow.
    template <bool Tracks>
    BurstMask resolve_now(Burst& burst, BurstMask packets);
    void resolve_adjacent(Burst& burst, BurstMask packets) const;
    void prefetch_rule_counters(std::span<const classify::Verdict> verdicts) const;

    const WorkerClock& clock_;
    SlowPathClient* slow_path_;
    Release release_;
    counters::WorkerCounters& counters_;

    const classify::Tables* tables_ = nullptr;
    std::span<const counters::TrafficCounter> rule_counters_;
    bool tracks_ = false;
    bool verifies_ = true;

    /// One packet of each flow that is resolved now.
    ByPacket<packet::Summary> requests_;
    ByPacket<config::Details> details_;
    ByPacket<classify::Verdict> answers_;

    /// No packet can overtake a gathered one of its flow. That flow is not in the cache, and all gathered
    /// packets leave before any other miss is answered.
    Burst gathered_;
    std::size_t gathered_count_ = 0;
    eal::Cycles gathered_since_ = 0;
    Gathering gathering_;
};

}  // namespace sluice::datapath
