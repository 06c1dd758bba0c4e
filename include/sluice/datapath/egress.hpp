#pragma once

#include "sluice/datapath/capture_tap.hpp"
#include "sluice/datapath/exception_path.hpp"
#include "sluice/datapath/hold_queue.hpp"
#include "sluice/datapath/tracker.hpp"
#include "sluice/datapath/transmitter.hpp"
#include "sluice/packet/rewrite.hpp"
#include "sluice/snapshot/snapshot.hpp"

namespace sluice::datapath {

[[gnu::always_inline]] inline void rewrite_ip(std::uint8_t* ip, packet::Family family,
                                              classify::Verdict verdict) {
    packet::lower_hop_limit(family, ip);
    if (verdict.dscp != classify::Verdict::keep_dscp) packet::set_dscp(family, ip, verdict.dscp);
}

/// Applies verdicts: rewrites and sends a packet, holds it for its neighbour, punts it or drops it.
class Egress {
public:
    Egress(const WorkerClock& clock, ExceptionPath& exceptions, Transmitter& transmitter, VerdictSink& sink,
           const CaptureTap& capture, rte_mempool* pool, PacketRules& packet_rules, Tracker& tracker)
        : clock_(clock),
          packet_rules_(packet_rules),
          tracker_(tracker),
          exceptions_(exceptions),
          transmitter_(transmitter),
          sink_(sink),
          capture_(capture),
          pool_(pool) {}

    /// Switches to `snapshot`, and retries the held packets with it.
    void adopt(const snapshot::Snapshot& snapshot, const snapshot::WorkerState& state);

    /// For packets that were just classified. The rules of cached flows have been counted lately.
    void prefetch_counters(const Results& of_flows, cache::BurstMask mask) const;

    /// Takes the packets in `mask`, in order, with the verdicts of their flows.
    void apply_verdicts(const Burst& burst, const Results& of_flows, cache::BurstMask mask);

    /// The same where connections are tracked.
    void apply_connections(const Burst& burst, Tracker::Cached cached, cache::BurstMask mask);

    /// Drops the held packets whose neighbour has not answered in time.
    void expire_held() {
        if (held_.size() != 0) drop_held_until(clock_.cycles);
    }
    void drop_all_held() { drop_held_until(~eal::Cycles{0}); }

private:
    /// Tracks and applies what it can of `mask`, and returns the rest.
    cache::BurstMask apply_round(const Burst& burst, Tracker::Cached cached, cache::BurstMask mask);
    /// `watched` are the frames that a capture has picked.
    void apply_final(const Burst& burst, const Results& verdicts, cache::BurstMask mask,
                     cache::BurstMask watched);
    void apply_unwatched(const Burst& burst, const Results& verdicts, cache::BurstMask mask);
    /// These send packets for as long as they can, and return the rest of `mask`. `plain` takes untagged
    /// frames to untagged gateways, `on_link` IPv4 to untagged hosts too, and `any` each packet that fits its
    /// link and has a resolved neighbour.
    template <packet::Family Version>
    [[gnu::noinline]] cache::BurstMask forward_plain(const Burst& burst, const Results& verdicts,
                                                     cache::BurstMask mask);
    [[gnu::noinline]] cache::BurstMask forward_on_link(const Burst& burst, const Results& verdicts,
                                                       cache::BurstMask mask);
    [[gnu::noinline]] cache::BurstMask forward_any(const Burst& burst, const Results& verdicts,
                                                   cache::BurstMask mask);
    /// `find` gives the Adjacency for a hop and a key. `Plain` takes only untagged frames of one family.
    template <bool Plain, packet::Family Version = packet::Family::ipv4>
    cache::BurstMask forward_while(const Burst& burst, const Results& verdicts, cache::BurstMask mask,
                                   auto find);
    /// Drops the packets whose verdict is a drop with no ICMP error. Returns the rest of `mask`.
    cache::BurstMask drop_silently(const Burst& burst, const Results& verdicts, cache::BurstMask mask);
    /// Handles any packet. One that has been held before brings its deadline.
    void apply_general(const ParsedPacket& parsed, classify::Verdict verdict,
                       std::optional<eal::Cycles> deadline = {});
    void forward_general(const ParsedPacket& parsed, classify::Verdict verdict,
                         std::optional<eal::Cycles> deadline);
    /// With an ICMP error if `reason` has one.
    void drop(const ParsedPacket& parsed, packet::Fate reason, classify::RuleId rule, std::uint32_t mtu = 0);
    /// False if the packet now waits for its first fragment.
    bool classify_again(HeldPacket& held);
    void hold(const HeldPacket& held, bool is_new);
    void drop_held_until(eal::Cycles time);
    void send(const ParsedPacket& parsed, classify::Verdict verdict, const snapshot::Adjacency& next);
    void send_fragments(const ParsedPacket& parsed, Outcome outcome, const snapshot::Adjacency& next);
    /// Returns how many fragments it made of the frame, whose Ethernet header it removes.
    std::size_t fragment(const ParsedPacket& parsed, const snapshot::Adjacency& next,
                         std::span<rte_mbuf*> fragments);
    void send_gso(const ParsedPacket& parsed, classify::RuleId rule, const snapshot::Adjacency& next);
    void count_rule(classify::RuleId rule, const rte_mbuf* frame) {
        rules_[static_cast<std::size_t>(rule)].add_one(frame->pkt_len);
    }

    const WorkerClock& clock_;
    PacketRules& packet_rules_;
    Tracker& tracker_;
    ExceptionPath& exceptions_;
    Transmitter& transmitter_;
    VerdictSink& sink_;
    const CaptureTap& capture_;
    rte_mempool* pool_;

    const port::Links* links_ = nullptr;
    const classify::Tables* tables_ = nullptr;
    const snapshot::Adjacencies* adjacencies_ = nullptr;
    counters::TrafficCounter* rules_ = nullptr;
    bool many_rules_ = false;
    snapshot::Revision revision_{};
    HoldQueue held_;
    Burst again_;  ///< Packets that are tracked a second time.
};

}  // namespace sluice::datapath
