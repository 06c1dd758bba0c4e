#pragma once

#include "sluice/datapath/egress.hpp"
#include "sluice/datapath/gathering.hpp"
#include "sluice/datapath/miss_queue.hpp"
#include "sluice/datapath/slow_path.hpp"

namespace sluice::datapath {

enum class Phase : std::uint8_t { running, draining, ending };

/// A worker's misses where there are slow-path lcores: queues them, submits them in batches, and when
/// verdicts come, fills the cache and sends the packets on.
class MissStage {
public:
    /// No wait outlasts Phase::ending.
    MissStage(std::size_t capacity, SlowPath& slow_path, const std::atomic<Phase>& phase,
              const WorkerClock& clock, Egress& egress, ExceptionPath& exceptions,
              counters::WorkerCounters& counters);

    void adopt(const snapshot::Snapshot& snapshot, cache::FlowCache& cache) {
        snapshot_ = &snapshot;
        cache_ = &cache;
        verified_ = snapshot.config->cache.verify;
    }

    /// Returns how many of `count` packets may be looked up next, at least one. With `lossless`, it first
    /// waits until all of those could miss.
    std::size_t make_room(std::size_t count, bool lossless) {
        return queue_.room() >= count || !lossless ? count : wait_for_room(count);
    }

    /// Queues the packets in `missed`, and drops those that find no room. Returns the rest of `all`, the
    /// hits.
    cache::BurstMask add(const Burst& burst, cache::BurstMask missed, cache::BurstMask all);

    /// Call between bursts. Returns whether any verdicts came.
    bool poll(bool idle);
    /// Returns with no packet waiting.
    void drain();
    /// Drops every waiting packet. For when all lcores have ended.
    void discard();

private:
    void enqueue(const Burst& burst, cache::BurstMask missed);
    std::size_t wait_for_room(std::size_t count);
    void submit_batch();
    /// False if the router is ending instead.
    bool wait_for_oldest();
    void release(MissBatch& batch);

    MissQueue queue_;
    SlowPath& slow_path_;
    const std::atomic<Phase>& phase_;
    const WorkerClock& clock_;
    Egress& egress_;
    ExceptionPath& exceptions_;
    counters::WorkerCounters& counters_;
    Gathering gathering_;
    const snapshot::Snapshot* snapshot_ = nullptr;
    cache::FlowCache* cache_ = nullptr;
    bool verified_ = true;
    Burst followers_;
    Results verdicts_{};
    Results follower_verdicts_{};
};

}  // namespace sluice::datapath
