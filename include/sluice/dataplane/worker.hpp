#pragma once

#include <atomic>

#include "sluice/dataplane/egress.hpp"
#include "sluice/dataplane/ingress.hpp"
#include "sluice/dataplane/miss_stage.hpp"
#include "sluice/dataplane/queue_plan.hpp"
#include "sluice/dataplane/spreader.hpp"

namespace sluice::dataplane {

/// What a worker shares with the rest of the dataplane.
struct WorkerSetup {
    std::size_t number = 0;
    std::vector<RxQueue> queues;
    const Links& links;
    PortSet& ports;
    std::span<TxRing> tx_rings;
    std::span<Inbox> inboxes;
    SlowPath* slow_path = nullptr;  ///< Null if the worker classifies for itself.
    HostChannel* host = nullptr;
    Journal* journal = nullptr;
    WorkerCounters& counters;
    const std::atomic<Phase>& phase;
    std::size_t miss_queue = 0;
    /// Whether it reads a capture. Waiting then loses nothing, so the worker waits for room.
    bool lossless = false;
};

/// One lcore's share of the packet path. Once it runs, it never allocates, locks or logs.
class Worker {
public:
    explicit Worker(const WorkerSetup& setup);

    /// The lcore's life, until Phase::ending.
    void run(SnapshotRcu::Reader& reader, Idler idler);
    /// Drops every packet that is still here. For when all lcores have ended.
    void discard(const Snapshot& snapshot);

    /// Whether it will receive no more: its queues are finished captures, or it is draining.
    [[nodiscard]] bool done_receiving() const { return done_receiving_.load(); }

private:
    struct Source {
        Port* port;
        QueueId queue;
        PortCounters* counters;
        Ingress ingress;
        std::optional<Spreader> spreader;
        bool lossless;
        bool ended = false;
    };

    void set_time(Cycles now);
    void adopt(const Snapshot& snapshot);
    bool poll_queues();
    bool poll(Source& source);
    bool poll_inbox();
    void process(bool lossless);
    /// Moves the clock to the packet at `first`, and returns how many packets arrive with it.
    std::size_t follow_capture_clock(std::size_t first);
    void look_up(std::size_t first, std::size_t count);

    Burst burst_;
    Results results_{};
    std::array<Parcel, burst_size> parcels_;
    Moment moment_;
    WorkerCounters& counters_;
    Exits exits_;
    Transmitter transmitter_;
    Egress egress_;
    MissStage misses_;
    std::vector<Source> sources_;
    Inbox& inbox_;
    const std::atomic<Phase>& phase_;
    std::size_t number_;
    bool lossless_;
    double nanoseconds_per_cycle_;

    std::uint64_t serial_ = 0;
    cache::FlowCache* cache_ = nullptr;
    packet::HashKind hash_{};
    bool verified_ = true;
    std::atomic<bool> done_receiving_ = false;
};

}  // namespace sluice::dataplane
