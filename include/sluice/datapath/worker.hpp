#pragma once

#include <atomic>

#include "sluice/datapath/idle/sleeper.hpp"
#include "sluice/datapath/judge.hpp"
#include "sluice/datapath/look_up.hpp"
#include "sluice/datapath/misses/bypass.hpp"
#include "sluice/datapath/parse.hpp"
#include "sluice/datapath/queues/software_rss.hpp"
#include "sluice/datapath/resolve.hpp"
#include "sluice/datapath/rewrite.hpp"

namespace sluice::datapath {

/// An RX queue, and what its worker is to do with it.
struct RxQueue {
    port::PortId port{};
    port::QueueId queue{};
    packet::InterfaceId native{};
    bool spread = false;
};

/// What a worker shares with the rest of the dataplane.
struct WorkerSetup {
    std::size_t number = 0;
    std::vector<RxQueue> queues;
    const port::Links& links;
    port::PortSet& ports;
    std::span<port::TxRing> tx_rings;
    std::span<Inbox> inboxes;
    SlowPath* slow_path = nullptr;  ///< Null if the worker classifies for itself.
    PuntFunction to_host;
    PacketLog& log;
    FirstFragmentLog& first_fragments;
    VerdictSink* sink = nullptr;  ///< With one, there can be no capture.
    const ArrivalClock& arrivals;
    counters::WorkerCounters& counters;
    const std::atomic<Phase>& phase;
    std::size_t miss_queue = 0;
    /// Whether it reads a capture. Waiting then loses nothing, so the worker waits for room.
    bool lossless = false;
    eal::Cycles tx_timeout = 0;  ///< See Transmitter::Setup.
    std::optional<BypassSchedule> bypass;
    bool sleeps = false;
};

/// One lcore's share of the packet path. Once it runs, it never allocates, locks or logs.
class Worker {
public:
    explicit Worker(const WorkerSetup& setup);

    /// The lcore's loop, until Phase::ending.
    void run(snapshot::SnapshotRcu::Reader& reader, IdleBackoff backoff);
    /// Drops every packet that is still here. For when all lcores have ended.
    void discard(const snapshot::Snapshot& snapshot);

    /// For any thread: has it look at the snapshot and the phase soon.
    void wake() {
        if (sleeper_) sleeper_->poller().interrupt();
    }

    /// Whether it will receive no more: its queues are finished captures, or it is draining.
    [[nodiscard]] bool done_receiving() const { return done_receiving_.load(); }

private:
    struct Source {
        port::Port* port;
        RxQueue queue;
        counters::PortCounters* counters;
        Parser parser;
        std::optional<SoftwareRss> rss;
        bool lossless;
        bool ended = false;
    };

    /// The pipeline, from `look up` to `rewrite`.
    void process(Burst& burst, BurstMask packets);
    void process_received(Burst::Mode mode);
    /// Returns how many packets from `first` on arrived together, and have room to miss.
    std::size_t admit(std::size_t first, bool lossless);
    void keep_capture_order(const Burst& burst, BurstMask packets);
    void release_fragments();
    Release into_pipeline() {
        return [this](Burst& burst) { process(burst, first_packets(burst.count)); };
    }

    bool poll_rx_queues();
    bool poll(Source& source);
    bool poll_inbox();
    bool receive(Source& source);
    void spread(Source& source);
    void drop_waiting();
    eal::Cycles flush_and_read_clock();
    void account_or_sleep(bool busy, IdleBackoff& backoff);
    void adopt(const snapshot::Snapshot& snapshot);

    Burst burst_;
    Burst fragments_;  ///< Later fragments whose first has just passed.
    ByPacket<ParsedPacket> handoffs_;
    WorkerClock clock_;
    const ArrivalClock& arrivals_;
    counters::WorkerCounters& counters_;
    CaptureTap capture_;
    Sampler sampler_;
    VlanCounter vlans_;
    VerdictSink& sink_;
    ExceptionPath exceptions_;
    HoldQueue held_;
    std::unique_ptr<SlowPathClient> slow_path_;  ///< Null if the worker classifies for itself.
    Transmitter transmitter_;

    LookUp look_up_;
    Tracker track_;
    Resolver resolve_;
    Judge judge_;
    Committer commit_;
    Rewriter rewrite_;

    std::optional<Bypass> bypass_;
    std::unique_ptr<Sleeper> sleeper_;
    std::vector<Source> sources_;
    Inbox& inbox_;
    const std::atomic<Phase>& phase_;
    std::size_t number_;
    bool lossless_;

    std::uint64_t serial_ = 0;
    snapshot::Epoch epoch_{};
    bool adapts_ = false;  ///< Whether saturation lets it pass the cache by, and gather misses.
    std::atomic<bool> done_receiving_ = false;
};

}  // namespace sluice::datapath
