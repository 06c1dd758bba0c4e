#pragma once

#include <atomic>

#include "sluice/datapath/arrival_clock.hpp"
#include "sluice/datapath/bypass.hpp"
#include "sluice/datapath/direct_path.hpp"
#include "sluice/datapath/egress.hpp"
#include "sluice/datapath/flow_hasher.hpp"
#include "sluice/datapath/ingress.hpp"
#include "sluice/datapath/miss_stage.hpp"
#include "sluice/datapath/sleeper.hpp"
#include "sluice/datapath/software_rss.hpp"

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
        Ingress ingress;
        std::optional<SoftwareRss> rss;
        bool lossless;
        bool ended = false;
    };

    /// How one burst is handled.
    struct Mode {
        bool use_cache = true;
        bool gather = false;  ///< Its misses may wait for those of the next bursts.
        bool lossless = false;
    };

    bool poll_rx_queues();
    bool poll(Source& source);
    bool poll_inbox();
    bool receive(Source& source);
    void spread(Source& source);
    void process(Mode mode);
    /// Returns how many packets from `first` on may be looked up together.
    std::size_t admit(std::size_t first, bool lossless);
    /// These two return the packets that have their verdicts. The others wait for the slow path.
    cache::BurstMask look_up(std::size_t first, std::size_t count, bool gather);
    cache::BurstMask classify_all(std::size_t first, std::size_t count);
    void track(std::size_t first, std::size_t count, bool use_cache);
    /// Returns the misses.
    cache::BurstMask find_in_cache(std::size_t first, std::size_t count);
    void count_uncached(std::size_t first, std::size_t count);
    void drop_waiting();
    eal::Cycles flush_and_read_clock();
    void account_or_sleep(bool busy, IdleBackoff& backoff);
    void adopt(const snapshot::Snapshot& snapshot);
    void forget_verdicts(const route::Changes& changes);

    Burst burst_;
    Results results_{};
    std::array<ParsedPacket, burst_size> handoffs_;
    WorkerClock clock_;
    FlowHasher hasher_;
    const ArrivalClock& arrivals_;
    counters::WorkerCounters& counters_;
    CaptureTap capture_;
    VerdictSink& sink_;
    ExceptionPath exceptions_;
    Transmitter transmitter_;
    PacketRules packet_rules_;
    Tracker tracker_;
    Egress egress_;
    DirectPath direct_;
    std::optional<MissStage> misses_;  ///< With slow-path lcores, in place of `direct_`.
    std::optional<Bypass> bypass_;
    std::unique_ptr<Sleeper> sleeper_;
    std::vector<Source> sources_;
    Inbox& inbox_;
    const std::atomic<Phase>& phase_;
    std::size_t number_;
    bool lossless_;

    std::uint64_t serial_ = 0;
    snapshot::Epoch epoch_{};
    snapshot::Revision revision_{};
    const route::Changes all_routes_ = route::Changes::all();
    cache::FlowCache* cache_ = nullptr;
    bool has_cache_ = true;  ///< False if nothing would use a packet's hash.
    bool adapts_ = false;    ///< Whether saturation lets it pass the cache by, and gather misses.
    std::atomic<bool> done_receiving_ = false;
};

}  // namespace sluice::datapath
