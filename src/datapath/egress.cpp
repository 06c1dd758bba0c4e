#include "sluice/datapath/egress.hpp"

#include <algorithm>
#include <utility>

#include <rte_prefetch.h>

#include "sluice/packet/rewrite.hpp"

namespace sluice::datapath {

using classify::Verdict;
using packet::Family;
using packet::Fate;
using packet::Handling;

namespace {

/// More rule counters than this are worth fetching ahead.
constexpr std::size_t counters_in_near_caches = 1024;

/// Padding makes the frame the longer of the two, and a capture's snap length the IP packet.
bool fits(const rte_mbuf* frame, const packet::Summary& summary, unsigned header, std::uint32_t mtu) {
    return frame->pkt_len - header <= mtu && summary.ip_length <= mtu;
}

/// The most common path: rewrites an untagged frame for an untagged gateway, else leaves it alone.
template <Family Version>
[[gnu::always_inline]] inline bool rewrite_plain(rte_mbuf* frame, const packet::Summary& summary,
                                                 const snapshot::Adjacency& next) {
    constexpr unsigned header = packet::ethernet::size;
    std::uint8_t* data = eal::data_of(frame);
    constexpr auto type = Version == Family::ipv4 ? packet::EtherType::ipv4 : packet::EtherType::ipv6;
    if (packet::load<std::uint16_t>(data + packet::ethernet::type) !=
            packet::swap16(static_cast<std::uint16_t>(type)) ||
        !fits(frame, summary, header, next.plain_mtu) || packet::hop_limit(Version, data + header) <= 1)
        [[unlikely]] {
        return false;
    }
    packet::lower_hop_limit(Version, data + header);
    packet::store(data, next.macs);
    return true;
}

/// The same for any resolved neighbour, with or without VLAN tags and a DSCP to set.
[[gnu::always_inline]] inline bool rewrite_any(rte_mbuf* frame, const packet::Summary& summary,
                                               VerdictView verdict, const snapshot::Adjacency& next) {
    using packet::ethernet::tag_size;
    const unsigned old_header = summary.ip_offset;
    const Family family = summary.key.family();
    std::uint8_t* ip = eal::data_of(frame) + old_header;
    if (!fits(frame, summary, old_header, next.ready_mtu) || frame->data_off < tag_size ||
        packet::hop_limit(family, ip) <= 1) [[unlikely]] {
        return false;
    }
    rewrite_ip(ip, family, {.dscp = verdict.dscp()});
    // The EtherType stays where it is. An untagged header's MACs cover the place of the tag.
    const unsigned header = packet::ethernet::size + (next.vlan_tag != 0 ? tag_size : 0);
    packet::store(ip - sizeof(packet::EtherType) - tag_size, next.vlan_tag);
    packet::store(ip - header, next.macs);
    frame->data_off -= header - old_header;
    frame->data_len += header - old_header;
    frame->pkt_len += header - old_header;
    return true;
}

/// A bit for each Fate that is a drop with no ICMP error.
constexpr std::uint64_t silent_drops = [] {
    static_assert(packet::fate_count <= 64);
    std::uint64_t fates = 0;
    for (std::size_t fate = 0; fate < packet::fate_count; ++fate)
        fates |= std::uint64_t{info(static_cast<Fate>(fate)).handling == Handling::drop} << fate;
    return fates;
}();

bool is_silent_drop(cache::Result verdict) {
    return (silent_drops >> static_cast<unsigned>(to_verdict(verdict).fate) % 64 & 1) != 0;
}

}  // namespace

void Egress::adopt(const snapshot::Snapshot& snapshot, const snapshot::WorkerState& state) {
    const bool verdicts_are_old = std::exchange(revision_, snapshot.revision) != snapshot.revision;
    links_ = snapshot.links.get();
    tables_ = snapshot.tables.get();
    adjacencies_ = snapshot.adjacencies.get();
    rules_ = state.rules->data();
    many_rules_ = state.rules->size() > counters_in_near_caches;
    for (std::size_t left = held_.size(); left > 0; --left) {
        HeldPacket held = held_.pop();
        if (!verdicts_are_old || classify_again(held))
            apply_general(held.parsed, held.verdict, held.deadline);
    }
}

void Egress::prefetch_counters(const Results& of_flows, cache::BurstMask mask) const {
    if (!many_rules_) return;
    for_each_packet(mask, [&](std::size_t i) {
        Verdict verdict = to_verdict(of_flows[i]);
        verdict.take_guard();
        rte_prefetch0(&rules_[static_cast<std::size_t>(verdict.rule)]);
    });
}

void Egress::apply_verdicts(const Burst& burst, const Results& of_flows, cache::BurstMask mask) {
    // These are misses from before a reload turned tracking on.
    if (tracker_.is_active()) return apply_connections(burst, {}, mask);
    const cache::BurstMask watched = capture_.pick(burst, mask);
    if (!packet_rules_.is_active()) return apply_final(burst, of_flows, mask, watched);
    apply_final(burst,
                packet_rules_.apply(burst.summaries.data(), burst.frames.data(), of_flows.data(), mask), mask,
                watched);
}

void Egress::apply_connections(const Burst& burst, Tracker::Cached cached, cache::BurstMask mask) {
    while (mask != 0) {
        mask = apply_round(burst, cached, mask);
        while (tracker_.take_ready_fragments(again_)) {
            for (cache::BurstMask ready = first_packets(again_.count); ready != 0;)
                ready = apply_round(again_, {}, ready);
        }
    }
}

cache::BurstMask Egress::apply_round(const Burst& burst, Tracker::Cached cached, cache::BurstMask mask) {
    const cache::BurstMask watched = capture_.pick(burst, mask);
    const cache::BurstMask decided = tracker_.track(burst, cached, mask, watched);
    apply_final(tracker_.routed(), tracker_.verdicts(), decided, watched & decided);
    return mask;
}

void Egress::apply_final(const Burst& burst, const Results& verdicts, cache::BurstMask mask,
                         cache::BurstMask watched) {
    sink_.on_verdicts(burst, verdicts, mask);
    if (watched != 0) [[unlikely]] {
        // The tracker has left their translation to the general path.
        for_each_packet(tracker_.is_active() ? watched : capture_.pick(verdicts, watched),
                        [&](std::size_t i) {
                            apply_unwatched(burst, verdicts, mask & first_packets(i));
                            apply_general({burst.summaries[i], burst.frames[i]}, to_verdict(verdicts[i]));
                            mask &= ~first_packets(i + 1);
                        });
    }
    apply_unwatched(burst, verdicts, mask);
}

void Egress::apply_unwatched(const Burst& burst, const Results& verdicts, cache::BurstMask mask) {
    // Each way takes packets for as long as it can, so they leave in order. The simplest come first.
    while (mask != 0) {
        const cache::BurstMask before = mask;
        const std::size_t i = cache::first_packet(mask);
        if (is_silent_drop(verdicts[i])) {
            mask = drop_silently(burst, verdicts, mask);
            continue;
        }
        mask = burst.summaries[i].key.family() == Family::ipv4
                   ? forward_plain<Family::ipv4>(burst, verdicts, mask)
                   : forward_plain<Family::ipv6>(burst, verdicts, mask);
        if (mask == 0 || is_silent_drop(verdicts[cache::first_packet(mask)])) continue;
        mask = forward_any(burst, verdicts, forward_on_link(burst, verdicts, mask));
        if (mask != before) continue;
        apply_general({burst.summaries[i], burst.frames[i]}, to_verdict(verdicts[i]));
        mask &= mask - 1;
    }
}

// No call inside the loop, and locals for members, so that all it needs stays in registers.
template <bool Plain, Family Version>
[[gnu::always_inline]] inline cache::BurstMask Egress::forward_while(const Burst& burst,
                                                                     const Results& verdicts,
                                                                     cache::BurstMask mask, auto find) {
    counters::TrafficCounter* const rules = rules_;
    const cache::BurstMask all = mask;
    Ports ports;
    std::uint64_t bytes = 0;
    for (; mask != 0; mask &= mask - 1) {
        const std::size_t i = cache::first_packet(mask);
        const VerdictView verdict{verdicts[i]};
        // Only a verdict that forwards has a hop.
        if (Plain ? !verdict.only_forwards() : verdict.fate() != Fate::forward) [[unlikely]]
            break;
        rte_mbuf* frame = burst.frames[i];
        const packet::Summary& summary = burst.summaries[i];
        const std::uint32_t length = frame->pkt_len;
        const snapshot::Adjacency& next = find(verdict.hop(), summary.key);
        if (Plain ? !rewrite_plain<Version>(frame, summary, next)
                  : !rewrite_any(frame, summary, verdict, next)) [[unlikely]]
            break;
        rules[static_cast<std::size_t>(verdict.rule())].add_one(length);
        bytes += Plain ? length : frame->pkt_len;
        ports[i] = next.port;
    }
    if (mask != all) transmitter_.send(burst, all & ~mask, ports, bytes);
    return mask;
}

template <Family Version>
cache::BurstMask Egress::forward_plain(const Burst& burst, const Results& verdicts, cache::BurstMask mask) {
    const snapshot::Adjacency* const by_hop = adjacencies_->by_hop();
    return forward_while<true, Version>(burst, verdicts, mask,
                                        [by_hop](route::HopId hop, const packet::FlowKey&) -> auto& {
                                            return by_hop[static_cast<std::size_t>(hop)];
                                        });
}

cache::BurstMask Egress::forward_on_link(const Burst& burst, const Results& verdicts, cache::BurstMask mask) {
    const snapshot::Adjacencies& all = *adjacencies_;
    return forward_while<true, Family::ipv4>(burst, verdicts, mask,
                                             [&all](route::HopId hop, const packet::FlowKey& key) -> auto& {
                                                 return all.find<Family::ipv4>(hop, key);
                                             });
}

cache::BurstMask Egress::forward_any(const Burst& burst, const Results& verdicts, cache::BurstMask mask) {
    const snapshot::Adjacencies& all = *adjacencies_;
    return forward_while<false>(
        burst, verdicts, mask,
        [&all](route::HopId hop, const packet::FlowKey& key) -> auto& { return all.find(hop, key); });
}

cache::BurstMask Egress::drop_silently(const Burst& burst, const Results& verdicts, cache::BurstMask mask) {
    const cache::BurstMask drops = mask & cache::packets_where(std::bit_width(mask), [&](std::size_t i) {
                                       return is_silent_drop(verdicts[i]);
                                   });
    for_each_packet(drops, [&](std::size_t i) { count_rule(to_verdict(verdicts[i]).rule, burst.frames[i]); });
    exceptions_.drop(burst, verdicts, drops);
    return mask & ~drops;
}

}  // namespace sluice::datapath
