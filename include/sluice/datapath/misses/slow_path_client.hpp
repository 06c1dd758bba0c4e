#pragma once

#include "sluice/datapath/exception_path.hpp"
#include "sluice/datapath/misses/gathering.hpp"
#include "sluice/datapath/misses/miss_queue.hpp"
#include "sluice/datapath/misses/slow_path.hpp"

namespace sluice::datapath {

enum class Phase : std::uint8_t { running, draining, ending };

/// A worker's side of the shared slow path. It queues misses, submits them in batches, and releases the
/// packets into the pipeline when their verdicts have come.
class SlowPathClient {
public:
    /// No wait outlasts Phase::ending.
    SlowPathClient(std::size_t capacity, SlowPath& slow_path, const std::atomic<Phase>& phase,
                   const WorkerClock& clock, Release release, ExceptionPath& exceptions,
                   counters::WorkerCounters& counters);

    void adopt(const snapshot::Snapshot& snapshot) { snapshot_ = &snapshot; }

    /// Returns how many of `count` packets may be looked up next, at least one. With `lossless`, it first
    /// waits until all of those could miss.
    std::size_t make_room(std::size_t count, bool lossless) {
        return queue_.room() >= count || !lossless ? count : wait_for_room(count);
    }

    /// Queues the packets in `missed`, and each one in `may_overtake` whose flow has a packet in the queue.
    /// Returns all of those. The ones that find no room are dropped.
    BurstMask add(const Burst& burst, BurstMask missed, BurstMask may_overtake);

    /// Call between bursts. Returns whether any verdicts came.
    bool poll(bool idle);
    [[nodiscard]] bool has_waiting() const { return queue_.waiting() != 0; }
    /// Returns with no packet waiting.
    void drain();
    /// Drops every waiting packet. For when all lcores have ended.
    void discard();

private:
    void enqueue(const Burst& burst, BurstMask missed);
    std::size_t wait_for_room(std::size_t count);
    void submit_batch();
    /// False if the router is ending instead.
    bool wait_for_oldest();
    void release(MissBatch& batch);

    MissQueue queue_;
    SlowPath& slow_path_;
    const std::atomic<Phase>& phase_;
    const WorkerClock& clock_;
    Release release_;
    ExceptionPath& exceptions_;
    counters::WorkerCounters& counters_;
    Gathering gathering_;
    const snapshot::Snapshot* snapshot_ = nullptr;
    Burst released_;
};

}  // namespace sluice::datapath
