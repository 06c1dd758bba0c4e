// Egress's path for one packet of any kind: what the loops in egress.cpp leave.

#include <algorithm>
#include <utility>

#include "sluice/conntrack/translate.hpp"
#include "sluice/datapath/egress.hpp"
#include "sluice/datapath/link_limits.hpp"
#include "sluice/port/framing.hpp"

namespace sluice::datapath {

using classify::Verdict;
using packet::Family;
using packet::Fate;
using packet::Handling;

namespace {

/// As long as the host keeps asking for a neighbour (RFC 4861 section 7.2.2).
constexpr std::chrono::seconds longest_hold{3};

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

bool Egress::classify_again(HeldPacket& held) {
    const PacketRules::SecondLook second_look{packet_rules_};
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
    const snapshot::Adjacency& next = adjacencies_->find(verdict.hop, key);
    if (const Fate fate = fate_on_link(parsed, next.interface, *links_); fate != Fate::forward)
        return drop(parsed, fate, verdict.rule, fate == Fate::too_big ? (*links_)[next.interface].mtu : 0);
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
    rewrite_ip(ip_bytes(summary, frame).data(), summary.key.family(), verdict);

    const bool whole = frame->pkt_len >= std::uint32_t{summary.ip_offset} + summary.ip_length;
    if (whole && !eal::is_gso(frame) && exceeds(link.mtu, parsed, *links_))
        return send_fragments(parsed, outcome, next);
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

std::size_t Egress::fragment(const ParsedPacket& parsed, const snapshot::Adjacency& next,
                             std::span<rte_mbuf*> fragments) {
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
    if (rte_mbuf* whole =
            fits_link && link.takes_gso ? transmitter_.prepare_gso(next.port, parsed.frame) : nullptr)
        return transmitter_.send(next.port, whole);

    bool is_counted = false;
    const auto send_part = [&](rte_mbuf* part) {
        if (std::exchange(is_counted, true)) part->ol_flags |= eal::extra_frame_flag;
        transmitter_.send(next.port, part);
    };
    packet::Summary summary{.ip_offset = static_cast<std::uint8_t>(
                                packet::ethernet::size + (link.vlan ? packet::ethernet::tag_size : 0))};
    for (port::Segmenter segments = port::segmenter_of(parsed.frame); !segments.done();) {
        eal::OwnedMbuf segment{eal::frame_of(segments.next(), pool_)};
        if (!segment) break;
        if (segment->pkt_len - summary.ip_offset <= link.mtu) {
            send_part(segment.release());
            continue;
        }
        summary.ip_length = segment->pkt_len - summary.ip_offset;
        std::array<rte_mbuf*, port::max_fragments> fragments;
        std::ranges::for_each(
            std::span{fragments.data(), fragment({summary, segment.get()}, next, fragments)}, send_part);
    }
    is_counted ? rte_pktmbuf_free(parsed.frame) : exceptions_.drop(parsed.frame, Fate::no_mbuf, rule);
}

}  // namespace sluice::datapath
