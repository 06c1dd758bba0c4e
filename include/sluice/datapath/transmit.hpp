#pragma once

#include <vector>

#include "sluice/counters/counters.hpp"
#include "sluice/datapath/burst.hpp"
#include "sluice/datapath/reports/vlan_counter.hpp"
#include "sluice/eal/clock.hpp"
#include "sluice/port/punt_queues.hpp"

namespace sluice::datapath {

inline constexpr unsigned tx_ring_slots = 2048;

/// Whole packets that are ready to leave, in their order. The first `count` are in use.
struct Outgoing {
    ByPacket<rte_mbuf*> frames;
    ByPacket<port::PortId> ports;
    std::size_t count = 0;
    std::uint64_t bytes = 0;  ///< Of all the frames.
};

/// One worker's TX buffers, one for each port. Where a port lacks a TX queue for each worker, one worker
/// drives the first, and the others hand it their frames through the port's TxRing.
class Transmitter {
public:
    struct Setup {
        std::span<const std::unique_ptr<port::Port>> ports;
        std::span<port::TxRing> rings;
        std::size_t worker = 0;
        std::size_t workers = 1;
        /// How long to wait for a port that takes nothing, before its frames are dropped.
        eal::Cycles timeout = 0;
    };
    Transmitter(const Setup& setup, counters::WorkerCounters& counters, VlanCounter& vlans);

    void send(const Outgoing& outgoing);
    void send(port::PortId port, rte_mbuf* frame) {
        TxBuffer& buffer = buffers_[static_cast<std::size_t>(port)];
        buffer.tally.extra_frames += (frame->ol_flags & eal::extra_frame_flag) != 0;
        buffer.tally.bytes += frame->pkt_len;
        buffer.frames[buffer.count++] = frame;
        if (buffer.count >= burst_size) flush(buffer);
    }

    /// See Port::prepare_gso().
    [[nodiscard]] rte_mbuf* prepare_gso(port::PortId port, rte_mbuf* frame) const {
        return buffers_[static_cast<std::size_t>(port)].port->prepare_gso(frame);
    }

    /// These two are about the frames that other threads hand to this worker.
    void wake_on_handover(os::Poller& poller);
    [[nodiscard]] bool has_handed_frames() const;

    /// Sends what is gathered here and what others handed over. Returns whether there was any of the latter.
    bool flush();
    /// Drops what was handed over and never sent. For when all lcores have ended.
    void discard();

private:
    /// Of frames, before a driver has them and may free them.
    struct Tally {
        std::uint64_t bytes = 0;
        std::uint64_t extra_frames = 0;

        static Tally of(std::span<rte_mbuf* const> frames);
    };
    struct TxBuffer {
        std::size_t count = 0;
        Tally tally;
        std::array<rte_mbuf*, 2 * burst_size> frames{};
        port::Port* port = nullptr;
        port::PortId id{};
        std::optional<port::QueueId> queue;  ///< Unset if frames go through the ring.
        port::TxRing* ring = nullptr;
        counters::PortCounters* counters = nullptr;
        bool drains_ring = false;
        bool stalled = false;  ///< It timed out, and has not taken a whole burst since.
    };

    void flush(TxBuffer& buffer);
    bool drain_rings();
    void transmit(TxBuffer& buffer, std::span<rte_mbuf*> frames, Tally offered);
    template <class Offer>
    std::span<rte_mbuf*> offer_until_timeout(TxBuffer& buffer, std::span<rte_mbuf*> frames, Offer offer);
    void drop(std::span<rte_mbuf*> frames, packet::Fate reason);

    std::vector<TxBuffer> buffers_;
    std::vector<port::Port*> with_own_frames_;  ///< Those whose first TX queue this worker drives.
    counters::WorkerCounters& counters_;
    VlanCounter& vlans_;
    eal::Cycles timeout_;
};

}  // namespace sluice::datapath
