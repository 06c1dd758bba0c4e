#include "sluice/datapath/egress.hpp"

#include <algorithm>
#include <utility>

#include <rte_prefetch.h>

#include "sluice/conntrack/translate.hpp"
#include "sluice/packet/rewrite.hpp"
#include "sluice/port/framing.hpp"

namespace sluice::datapath {

using classify::Verdict;
using packet::Family;
using packet::Fate;
using packet::Handling;

namespace {

/// As long as the host keeps asking for a neighbour (RFC 4861 section 7.2.2).
constexpr std::chrono::seconds longest_hold{3};
/// More rule counters than this are worth fetching ahead.
constexpr std::size_t counters_in_near_caches = 1024;

[[gnu::always_inline]] inline void rewrite_ip(std::uint8_t* ip, Family family, Verdict verdict) {
    packet::lower_hop_limit(family, ip);
    if (verdict.dscp != Verdict::keep_dscp) packet::set_dscp(family, ip, verdict.dscp);
}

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
    if (summary.key.family() != Version || summary.ip_offset != header ||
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
                                               Verdict verdict, const snapshot::Adjacency& next) {
    using packet::ethernet::tag_size;
    const unsigned old_header = summary.ip_offset;
    const Family family = summary.key.family();
    std::uint8_t* ip = eal::data_of(frame) + old_header;
    if (!fits(frame, summary, old_header, next.ready_mtu) || frame->data_off < tag_size ||
        packet::hop_limit(family, ip) <= 1) [[unlikely]] {
        return false;
    }
    rewrite_ip(ip, family, verdict);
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

std::uint8_t* ip_of(const ParsedPacket& parsed) {
    return eal::data_of(parsed.frame) + parsed.summary.ip_offset;
}

bool may_fragment(const ParsedPacket& parsed) {
    return parsed.summary.key.family() == Family::ipv4 &&
           (packet::load_be16(ip_of(parsed) + packet::ipv4::fragment) & packet::ipv4::dont_fragment) == 0;
}

/// Anyone can send a SYN to BGP's port, and a peering that is up needs none. So those wait with the rest.
port::PuntRequest::Kind punt_kind(const ParsedPacket& parsed) {
    constexpr packet::Protocol eigrp{88}, ospf{89}, vrrp{112};
    constexpr std::uint16_t bgp = 179;
    constexpr std::array<std::uint16_t, 6> rip_bfd_and_babel{520, 521, 3784, 3785, 4784, 6696};
    const packet::FlowKey& key = parsed.summary.key;
    bool is_routing = key.protocol == eigrp || key.protocol == ospf || key.protocol == vrrp;
    if (key.protocol == packet::Protocol::udp)
        is_routing = std::ranges::count(rip_bfd_and_babel, key.dport()) != 0;
    if (key.protocol == packet::Protocol::tcp)
        is_routing =
            (key.sport() == bgp || key.dport() == bgp) && (parsed.summary.tcp_flags & packet::tcp_syn) == 0;
    return is_routing ? port::PuntRequest::Kind::routing : port::PuntRequest::Kind::local;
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

bool Egress::classify_again(HeldPacket& held) {
    auto& [summary, frame] = held.parsed;
    if ((frame->ol_flags & eal::untranslated_flag) != 0) {
        frame->ol_flags &= ~eal::untranslated_flag;
        const packet::InterfaceId in = summary.key.in;
        summary.key = eal::parse_ip_in(frame, summary.ip_offset, summary.key.family()).summary.key;
        summary.key.in = in;
    }
    if (tracker_.is_active()) {
        again_.summaries[0] = summary;
        again_.frames[0] = frame;
        if (cache::BurstMask one = 1; tracker_.track(again_, {}, one, 1) == 0) return false;
        summary = tracker_.routed().summaries[0];
        held.verdict = to_verdict(tracker_.verdicts()[0]);
        return true;
    }
    tables_->classify({&summary, 1}, &held.verdict);
    const auto of_flow = std::bit_cast<cache::Result>(held.verdict);
    held.verdict = to_verdict(packet_rules_.apply(&summary, &frame, &of_flow, 1)[0]);
    return true;
}

void Egress::apply_verdicts(const Burst& burst, const Results& of_flows, cache::BurstMask mask) {
    // These are misses from before a reload turned tracking on.
    if (tracker_.is_active()) return apply_connections(burst, {}, mask);
    const cache::BurstMask watched = capture_.pick(burst, mask);
    if (!packet_rules_.is_active()) return apply_final(burst, of_flows, mask, watched);
    apply_final(burst, packet_rules_.apply(burst.summaries.data(), burst.frames.data(), of_flows.data(), mask), mask, watched);
}

void Egress::apply_connections(const Burst& burst, Tracker::Cached cached, cache::BurstMask mask) {
    while (mask != 0) {
        mask = apply_round(burst, cached, mask);
        while (tracker_.take_ready_fragments(again_)) {
            for (cache::BurstMask ready = first_packets(again_.count); ready != 0;) ready = apply_round(again_, {}, ready);
        }
    }
}

cache::BurstMask Egress::apply_round(const Burst& burst, Tracker::Cached cached, cache::BurstMask mask) {
    const cache::BurstMask watched = capture_.pick(burst, mask);
    const cache::BurstMask decided = tracker_.track(burst, cached, mask, watched);
    apply_final(tracker_.routed(), tracker_.verdicts(), decided, watched & decided);
    return mask;
}

void Egress::apply_final(const Burst& burst, const Results& verdicts, cache::BurstMask mask, cache::BurstMask watched) {
    sink_.on_verdicts(burst, verdicts, mask);
    if (watched != 0) [[unlikely]] {
        // The tracker has left their translation to the general path.
        for_each_packet(tracker_.is_active() ? watched : capture_.pick(verdicts, watched), [&](std::size_t i) {
            apply_unwatched(burst, verdicts, mask & first_packets(i));
            apply_general({burst.summaries[i], burst.frames[i]}, to_verdict(verdicts[i]));
            mask &= ~first_packets(i + 1);
        });
    }
    apply_unwatched(burst, verdicts, mask);
}

void Egress::apply_unwatched(const Burst& burst, const Results& verdicts, cache::BurstMask mask) {
    if (many_rules_) {
        for_each_packet(mask, [&](std::size_t i) {
            rte_prefetch0(&rules_[static_cast<std::size_t>(to_verdict(verdicts[i]).rule)]);
        });
    }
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
[[gnu::always_inline]] inline cache::BurstMask Egress::forward_while(const Burst& burst,
                                                                     const Results& verdicts,
                                                                     cache::BurstMask mask, auto rewrite) {
    counters::TrafficCounter* const rules = rules_;
    Departures leaving;
    std::size_t count = 0;
    std::uint64_t bytes = 0;
    for (; mask != 0; mask &= mask - 1) {
        const std::size_t i = cache::first_packet(mask);
        rte_mbuf* frame = burst.frames[i];
        const std::uint32_t length = frame->pkt_len;
        const snapshot::Adjacency* next = rewrite(frame, burst.summaries[i], to_verdict(verdicts[i]));
        if (next == nullptr) [[unlikely]]
            break;
        rules[static_cast<std::size_t>(to_verdict(verdicts[i]).rule)].add_one(length);
        bytes += frame->pkt_len;
        leaving.frames[count] = frame;
        leaving.ports[count++] = next->port;
    }
    if (count != 0) transmitter_.send(leaving, count, bytes);
    return mask;
}

template <Family Version>
cache::BurstMask Egress::forward_plain(const Burst& burst, const Results& verdicts, cache::BurstMask mask) {
    const snapshot::Adjacency* const by_hop = &(*adjacencies_)[route::HopId{0}];
    return forward_while(
        burst, verdicts, mask, [by_hop](rte_mbuf* frame, const packet::Summary& summary, Verdict verdict) {
            const snapshot::Adjacency* next = &by_hop[static_cast<std::size_t>(verdict.hop)];
            return verdict.only_forwards() && rewrite_plain<Version>(frame, summary, *next) ? next : nullptr;
        });
}

cache::BurstMask Egress::forward_on_link(const Burst& burst, const Results& verdicts, cache::BurstMask mask) {
    const snapshot::Adjacencies& all = *adjacencies_;
    return forward_while(
        burst, verdicts, mask, [&all](rte_mbuf* frame, const packet::Summary& summary, Verdict verdict) {
            const snapshot::Adjacency* next = &all.find<Family::ipv4>(verdict.hop, summary.key);
            return verdict.only_forwards() && rewrite_plain<Family::ipv4>(frame, summary, *next) ? next
                                                                                                 : nullptr;
        });
}

cache::BurstMask Egress::forward_any(const Burst& burst, const Results& verdicts, cache::BurstMask mask) {
    const snapshot::Adjacencies& all = *adjacencies_;
    return forward_while(
        burst, verdicts, mask, [&all](rte_mbuf* frame, const packet::Summary& summary, Verdict verdict) {
            const snapshot::Adjacency* next = &all.find(verdict.hop, summary.key);
            return verdict.fate == Fate::forward && rewrite_any(frame, summary, verdict, *next) ? next
                                                                                                : nullptr;
        });
}

cache::BurstMask Egress::drop_silently(const Burst& burst, const Results& verdicts, cache::BurstMask mask) {
    const cache::BurstMask drops = mask & cache::packets_where(std::bit_width(mask), [&](std::size_t i) {
                                       return is_silent_drop(verdicts[i]);
                                   });
    for_each_packet(drops, [&](std::size_t i) { count_rule(to_verdict(verdicts[i]).rule, burst.frames[i]); });
    exceptions_.drop(burst, verdicts, drops);
    return mask & ~drops;
}

void Egress::apply_general(const ParsedPacket& parsed, Verdict verdict, std::optional<eal::Cycles> deadline) {
    switch (info(verdict.fate).handling) {
        case Handling::transmit: return forward_general(parsed, verdict, deadline);
        case Handling::inspect:
            return apply_general(parsed, packet_rules_.inspect(parsed, verdict), deadline);
        case Handling::punt:
            count_rule(verdict.rule, parsed.frame);
            return exceptions_.punt(parsed, punt_kind(parsed), verdict.rule);
        case Handling::drop:
        case Handling::drop_with_icmp: return drop(parsed, verdict.fate, verdict.rule);
    }
}

void Egress::forward_general(const ParsedPacket& parsed, Verdict verdict,
                             std::optional<eal::Cycles> deadline) {
    const packet::FlowKey& key = parsed.summary.key;
    if (packet::hop_limit(key.family(), ip_of(parsed)) <= 1)
        return drop(parsed, Fate::ttl_expired, verdict.rule);

    const snapshot::Adjacency& next = adjacencies_->find(verdict.hop, key);
    const std::uint32_t mtu = (*links_)[next.interface].mtu;
    if (exceeds(mtu, parsed) && !may_fragment(parsed)) return drop(parsed, Fate::too_big, verdict.rule, mtu);
    if (next.state == snapshot::Adjacency::State::unresolved) {
        const config::OnLink neighbor = adjacencies_->neighbor(verdict.hop, key);
        return hold(
            {parsed, verdict, neighbor, deadline.value_or(clock_.cycles + eal::to_cycles(longest_hold))},
            !deadline);
    }
    if (next.state == snapshot::Adjacency::State::stale &&
        !next.use_reported.load(std::memory_order_relaxed)) {
        next.use_reported.store(exceptions_.request_resolution(adjacencies_->neighbor(verdict.hop, key)),
                                std::memory_order_relaxed);
    }
    send(parsed, verdict, next);
}

void Egress::drop(const ParsedPacket& parsed, Fate reason, classify::RuleId rule, std::uint32_t mtu) {
    count_rule(rule, parsed.frame);
    if (info(reason).handling != Handling::drop_with_icmp)
        return exceptions_.drop(parsed.frame, reason, rule);
    const auto rejection =
        rule == classify::RuleId::none ? packet::Rejection{} : tables_->rule(rule).reject_with;
    exceptions_.drop_with_icmp(parsed, {reason, rejection, mtu}, rule);
}

void Egress::hold(const HeldPacket& held, bool is_new) {
    const auto overflow = [this](const HeldPacket& lost) {
        drop(lost.parsed, Fate::neighbor_queue_full, lost.verdict.rule);
    };
    if (!held_.has_room_for(held.neighbor)) return overflow(held);
    // A neighbour that is there answers at once, so the oldest packet is the least likely to leave.
    if (held_.size() == HoldQueue::capacity) overflow(held_.pop());
    held_.push(held);
    if (is_new) exceptions_.request_resolution(held.neighbor);
}

void Egress::drop_held_until(eal::Cycles time) {
    while (held_.size() != 0 && held_.oldest().deadline <= time) {
        const HeldPacket held = held_.pop();
        drop(held.parsed, Fate::no_neighbor, held.verdict.rule);
    }
}

bool Egress::exceeds(std::uint32_t mtu, const ParsedPacket& parsed) const {
    const packet::Summary& summary = parsed.summary;
    if (summary.ip_length <= mtu) return false;
    if (eal::is_gso(parsed.frame)) return port::segment_length(parsed.frame) > mtu;
    // A captured TCP segment too long for the link that it came by was many on the wire, merged by offload.
    return eal::origin_of(parsed.frame) == packet::Origin::wire ||
           summary.key.protocol != packet::Protocol::tcp ||
           summary.ip_length <= (*links_)[summary.key.in].mtu;
}

void Egress::send(const ParsedPacket& parsed, Verdict verdict, const snapshot::Adjacency& next) {
    const auto& [summary, frame] = parsed;
    const port::Link& link = (*links_)[next.interface];
    const auto type =
        summary.key.family() == Family::ipv4 ? packet::EtherType::ipv4 : packet::EtherType::ipv6;
    Outcome outcome{.rule = verdict.rule, .out = next.interface, .frames = 1};
    count_rule(verdict.rule, frame);
    if (capture_.is_active()) capture_.on_forward(parsed, verdict);
    if ((frame->ol_flags & eal::untranslated_flag) != 0) {
        frame->ol_flags &= ~eal::untranslated_flag;
        const std::span bytes = ip_bytes(summary, frame);
        conntrack::translate(
            conntrack::Datagram::of(conntrack::Datagram::parse(summary.key.family(), bytes), bytes),
            summary.key);
    }
    rewrite_ip(ip_of(parsed), summary.key.family(), verdict);

    const bool whole = frame->pkt_len >= std::uint32_t{summary.ip_offset} + summary.ip_length;
    if (whole && !eal::is_gso(frame) && exceeds(link.mtu, parsed)) return send_fragments(parsed, outcome, next);
    if (summary.ip_length <= link.mtu && frame->pkt_len - summary.ip_offset > link.mtu) {
        port::trim_to(frame, summary.ip_offset + link.mtu);  // Only padding is lost.
    }
    if (!port::reframe(frame, summary.ip_offset, type, next.macs, link.vlan))
        return exceptions_.drop(frame, Fate::no_mbuf, verdict.rule);
    if (eal::is_gso(frame)) return send_gso(parsed, verdict.rule, next);
    sink_.on_outcome(frame, outcome);
    transmitter_.send(next.port, frame);
}

void Egress::send_fragments(const ParsedPacket& parsed, Outcome outcome, const snapshot::Adjacency& next) {
    std::array<rte_mbuf*, port::max_fragments> fragments{};
    outcome.frames = fragment(parsed, next, fragments);
    if (outcome.frames == 0) return exceptions_.drop(parsed.frame, Fate::no_mbuf, outcome.rule);
    sink_.on_outcome(parsed.frame, outcome);
    for (rte_mbuf* each : std::span{fragments.data(), outcome.frames}) transmitter_.send(next.port, each);
    rte_pktmbuf_free(parsed.frame);
}

std::size_t Egress::fragment(const ParsedPacket& parsed, const snapshot::Adjacency& next, std::span<rte_mbuf*> fragments) {
    const port::Link& link = (*links_)[next.interface];
    const std::size_t count = port::fragment_ipv4(parsed.frame, parsed.summary, link.mtu, pool_, fragments);
    for (rte_mbuf* each : fragments.first(count)) {
        rte_mbuf_dynfield_copy(each, parsed.frame);
        // This cannot fail: a new mbuf has the headroom.
        port::reframe(each, 0, packet::EtherType::ipv4, next.macs, link.vlan);
    }
    return count;
}

void Egress::send_gso(const ParsedPacket& parsed, classify::RuleId rule, const snapshot::Adjacency& next) {
    const port::Link& link = (*links_)[next.interface];
    const bool fits_link = port::segment_length(parsed.frame) <= link.mtu;
    if (rte_mbuf* whole = fits_link && link.takes_gso ? transmitter_.prepare_gso(next.port, parsed.frame) : nullptr)
        return transmitter_.send(next.port, whole);

    bool is_counted = false;
    const auto send_part = [&](rte_mbuf* part) {
        if (std::exchange(is_counted, true)) part->ol_flags |= eal::extra_frame_flag;
        transmitter_.send(next.port, part);
    };
    packet::Summary summary{.ip_offset = static_cast<std::uint8_t>(packet::ethernet::size + (link.vlan ? packet::ethernet::tag_size : 0))};
    for (port::Segmenter segments = port::segmenter_of(parsed.frame); !segments.done();) {
        eal::OwnedMbuf segment{eal::frame_of(segments.next(), pool_)};
        if (!segment) break;
        if (segment->pkt_len - summary.ip_offset <= link.mtu) {
            send_part(segment.release());
            continue;
        }
        summary.ip_length = segment->pkt_len - summary.ip_offset;
        std::array<rte_mbuf*, port::max_fragments> fragments;
        std::ranges::for_each(std::span{fragments.data(), fragment({summary, segment.get()}, next, fragments)}, send_part);
    }
    is_counted ? rte_pktmbuf_free(parsed.frame) : exceptions_.drop(parsed.frame, Fate::no_mbuf, rule);
}

}  // namespace sluice::datapath
