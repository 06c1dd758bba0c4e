#pragma once

#include <atomic>

#include "sluice/dataplane/egress.hpp"
#include "sluice/dataplane/ingress.hpp"
#include "sluice/dataplane/slow_path.hpp"
#include "sluice/dataplane/spreader.hpp"

namespace sluice::dataplane {

/// An RX queue, and what its worker is to do with it.
struct RxQueue {
    PortId port{};
    QueueId queue{};
    packet::InterfaceId native{};
    bool spread = false;
};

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
    std::size_t miss_queue = 0;
    /// Whether every input is a capture. Then waiting loses nothing, so the worker waits for room.
    bool lossless = false;
};

/// One lcore's share of the packet path. Once it runs, it never allocates, locks or logs.
class Worker {
public:
    enum class Phase : std::uint8_t { running, draining, ending };

    explicit Worker(const WorkerSetup& setup);

    /// The lcore's life, until `phase` is `ending`.
    void run(SnapshotRcu::Reader& reader, const std::atomic<Phase>& phase, Idler idler);
    /// Drops every packet that is still here. For when all lcores have ended.
    void discard();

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

    void adopt(const Snapshot& snapshot);
    bool poll_queues();
    bool poll(Source& source);
    bool poll_inbox();
    void process(bool lossless);
    void process_by_capture_clock();
    void look_up(const Burst& burst, bool lossless);
    void queue_miss(rte_mbuf* frame, const packet::Summary& summary, bool lossless);
    bool tend_misses(bool idle);
    void ask_slow_path();
    bool release_answered();
    void wait_for_oldest();
    void settle_misses();

    Burst burst_;
    Results results_{};
    WorkerCounters& counters_;
    Exits exits_;
    Transmitter transmitter_;
    Egress egress_;
    MissQueue misses_;
    std::vector<Source> sources_;
    Inbox& inbox_;
    SlowPath* slow_path_;
    const std::atomic<Phase>* phase_ = nullptr;
    std::size_t number_;
    bool lossless_;

    const Snapshot* snapshot_ = nullptr;
    std::uint64_t serial_ = 0;
    cache::FlowCache* cache_ = nullptr;
    packet::HashKind hash_{};
    bool verified_ = true;

    Cycles now_ = 0;
    cache::Time flow_time_{};
    Cycles batch_deadline_;
    double nanoseconds_per_cycle_;
    std::atomic<bool> done_receiving_ = false;
};

}  // namespace sluice::dataplane
