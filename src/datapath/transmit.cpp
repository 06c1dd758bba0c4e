#include "sluice/datapath/transmit.hpp"

#include <algorithm>
#include <thread>
#include <utility>

#include "sluice/cache/lanes.hpp"

namespace sluice::datapath {

Transmitter::Tally Transmitter::Tally::of(std::span<rte_mbuf* const> frames) {
    Tally sum;
    for (const rte_mbuf* frame : frames) {
        sum.bytes += frame->pkt_len;
        sum.extra_frames += (frame->ol_flags & eal::extra_frame_flag) != 0 ? 1 : 0;
    }
    return sum;
}

Transmitter::Transmitter(const Setup& setup, counters::WorkerCounters& counters, VlanCounter& vlans)
    : buffers_(setup.ports.size()), counters_(counters), vlans_(vlans), timeout_(setup.timeout) {
    for (std::size_t i = 0; i < buffers_.size(); ++i) {
        TxBuffer& buffer = buffers_[i];
        buffer.port = setup.ports[i].get();
        buffer.id = static_cast<port::PortId>(i);
        buffer.ring = &setup.rings[i];
        buffer.counters = &counters.ports[i];
        buffer.drains_ring = i % setup.workers == setup.worker;
        if (buffer.port->traits().tx_queues >= setup.workers) {
            buffer.queue = static_cast<port::QueueId>(setup.worker);
        } else if (buffer.drains_ring) {
            buffer.queue = port::QueueId{0};
        }
        if (buffer.queue == port::QueueId{0} && buffer.port->traits().has_own_frames)
            with_own_frames_.push_back(buffer.port);
    }
}

void Transmitter::send(const Outgoing& outgoing) {
    const auto& [frames, ports, count, all_bytes] = outgoing;
    for (BurstMask left = first_packets(count); left != 0;) {
        const port::PortId port = ports[first_packet(left)];
        const auto* lanes = reinterpret_cast<const std::uint16_t*>(ports.data());
        const BurstMask its =
            left & (cache::equal_lanes<32>(lanes, static_cast<std::uint16_t>(port)) |
                    BurstMask{cache::equal_lanes<32>(lanes + 32, static_cast<std::uint16_t>(port))} << 32);
        TxBuffer& buffer = buffers_[static_cast<std::size_t>(port)];
        rte_mbuf** out = &buffer.frames[buffer.count];
        std::uint64_t bytes = 0;
        if (its == first_packets(count)) {
            std::copy_n(frames.begin(), count, out);
            bytes = all_bytes;
        } else {
            for_each_packet(its, [&](std::size_t i) { bytes += (*out++ = outgoing.frames[i])->pkt_len; });
        }
        buffer.tally.bytes += bytes;
        buffer.count += std::popcount(its);
        if (buffer.count >= burst_size) flush(buffer);
        left &= ~its;
    }
}

void Transmitter::wake_on_handover(os::Poller& poller) {
    for (const TxBuffer& buffer : buffers_)
        if (buffer.drains_ring) buffer.ring->wake_on_push(poller);
}

bool Transmitter::has_handed_frames() const {
    return std::ranges::any_of(
        buffers_, [](const TxBuffer& buffer) { return buffer.drains_ring && !buffer.ring->empty(); });
}

bool Transmitter::flush() {
    for (TxBuffer& buffer : buffers_) {
        if (buffer.count != 0) flush(buffer);
    }
    for (port::Port* port : with_own_frames_) port->transmit(port::QueueId{0}, {});
    return drain_rings();
}

void Transmitter::flush(TxBuffer& buffer) {
    const std::span frames{buffer.frames.data(), std::exchange(buffer.count, 0)};
    const Tally tally = std::exchange(buffer.tally, {});
    if (buffer.queue) {
        transmit(buffer, frames, tally);
        return;
    }
    const auto hand_over = [&](std::span<rte_mbuf*> rest) {
        const std::size_t taken = buffer.ring->push(rest);
        if (taken < rest.size()) drain_rings();  // The ring's driver may be waiting for us in turn.
        return taken;
    };
    drop(offer_until_timeout(buffer, frames, hand_over), packet::Fate::tx_full);
}

bool Transmitter::drain_rings() {
    bool any = false;
    for (TxBuffer& buffer : buffers_) {
        if (!buffer.drains_ring) continue;
        // Bounded, yet enough to keep up with every other worker.
        for (unsigned round = 0; round < tx_ring_slots / burst_size && !buffer.ring->empty(); ++round) {
            std::array<rte_mbuf*, burst_size> frames{};
            const std::span handed{frames.data(), buffer.ring->pop(frames)};
            transmit(buffer, handed, Tally::of(handed));
            any = true;
        }
    }
    return any;
}

void Transmitter::transmit(TxBuffer& buffer, std::span<rte_mbuf*> frames, Tally offered) {
    const bool has_vlans = vlans_.has_vlans(buffer.id);
    if (has_vlans) vlans_.note_offered(buffer.id, frames);
    const auto unsent = offer_until_timeout(buffer, frames, [&](std::span<rte_mbuf*> rest) {
        return buffer.port->transmit(*buffer.queue, rest);
    });
    const Tally refused = Tally::of(unsent);
    const std::size_t sent = frames.size() - unsent.size();
    if (has_vlans) vlans_.count_sent(frames, sent);
    buffer.counters->tx.add(sent, offered.bytes - refused.bytes);
    counters_[packet::Fate::forward].add(sent - (offered.extra_frames - refused.extra_frames));
    drop(unsent, packet::Fate::tx_full);
}

template <class Offer>
std::span<rte_mbuf*> Transmitter::offer_until_timeout(TxBuffer& buffer, std::span<rte_mbuf*> frames,
                                                      Offer offer) {
    // Some drivers take only part of a burst at a call, though they have room for more.
    for (std::optional<eal::Cycles> refused_since; !frames.empty();) {
        if (const std::size_t taken = offer(frames); taken != 0) {
            frames = frames.subspan(taken);
            refused_since.reset();
            continue;
        }
        if (!refused_since) refused_since = eal::cycles_now();
        if (buffer.stalled || eal::cycles_now() - *refused_since >= timeout_) break;
        std::this_thread::yield();
    }
    buffer.stalled = !frames.empty();
    return frames;
}

void Transmitter::drop(std::span<rte_mbuf*> frames, packet::Fate reason) {
    if (frames.empty()) return;
    counters_[reason].add(frames.size() - Tally::of(frames).extra_frames);
    rte_pktmbuf_free_bulk(frames.data(), frames.size());
}

void Transmitter::discard() {
    for (TxBuffer& buffer : buffers_) {
        drop({buffer.frames.data(), std::exchange(buffer.count, 0)}, packet::Fate::shutdown);
        while (!buffer.ring->empty())
            drop({buffer.frames.data(), buffer.ring->pop(buffer.frames)}, packet::Fate::shutdown);
    }
}

}  // namespace sluice::datapath
