// The part of `rewrite` that takes one packet of any kind: what the loops in rewrite.cpp leave.

#include <algorithm>
#include <utility>

#include "sluice/conntrack/translate.hpp"
#include "sluice/datapath/rewrite.hpp"
#include "sluice/port/framing.hpp"

namespace sluice::datapath {

using packet::Family;
using packet::Fate;
using packet::Handling;

namespace {

/// Translates a packet for Linux if NAT has changed a port of Linux's own connection, and no address.
void restore_own_port(const Burst& burst, std::size_t i) {
    if ((burst.marks.translated & burst.marks.has_connection & bit_of(i)) != 0 &&
        burst.connections[i]->changes_only_ports())
        conntrack::translate(burst.datagram(i), burst.translation(i));
}

}  // namespace

void Rewriter::finish_general(const Burst& burst, std::size_t i, const Departures& departures) {
    const classify::Verdict& verdict = burst.verdicts[i];
    switch (info(verdict.fate).handling) {
        case Handling::transmit:
            if ((departures.unresolved & bit_of(i)) != 0) return held_.hold(burst, i);
            return send(burst, i, (departures.too_long & bit_of(i)) != 0);
        case Handling::punt:
            restore_own_port(burst, i);
            return exceptions_.deliver({burst.routed()[i], burst.frames[i]}, verdict.rule);
        case Handling::inspect:  // No verdict has this after `judge`.
        case Handling::drop:
        case Handling::drop_with_icmp: return refuse(burst, i);
    }
}

void Rewriter::refuse(const Burst& burst, std::size_t i) {
    const classify::Verdict& verdict = burst.verdicts[i];
    packet::DropCause cause{verdict.fate};
    if (verdict.fate == Fate::too_big) cause.mtu = snapshot_->adjacencies->mtu(verdict.hop);
    if (verdict.fate == Fate::no_route)
        cause.route_rejection = snapshot_->tables->route_rejection(burst.routed()[i]);
    if (capture_.is_active()) capture_.on_refusal(burst, i);
    exceptions_.refuse(burst.parsed(i), verdict.rule, cause);
}

void Rewriter::send(const Burst& burst, std::size_t i, bool is_too_long) {
    const ParsedPacket parsed = burst.parsed(i);
    const auto& [summary, frame] = parsed;
    const classify::Verdict& verdict = burst.verdicts[i];
    const snapshot::Adjacency& next = *burst.neighbors[i];
    const port::Link& link = (*snapshot_->links)[next.interface];
    const std::uint32_t mtu = snapshot_->adjacencies->mtu(verdict.hop);
    const Outcome outcome{.rule = verdict.rule, .out = next.interface, .frames = 1};
    rule_counters_[static_cast<std::size_t>(verdict.rule)].add_one(frame->pkt_len);
    if (capture_.is_active()) capture_.on_forward(burst, i);

    if ((burst.marks.translated & bit_of(i)) != 0)
        conntrack::translate(burst.datagram(i), burst.translation(i));
    rewrite_ip(ip_bytes(summary, frame).data(), summary.key.family(), verdict.dscp);
    if (is_too_long) return send_fragments(parsed, outcome, next, mtu);
    if (summary.ip_length <= link.mtu && frame->pkt_len - summary.ip_offset > link.mtu) {
        port::trim_to(frame, summary.ip_offset + link.mtu);  // Only padding is lost.
    }
    const auto type =
        summary.key.family() == Family::ipv4 ? packet::EtherType::ipv4 : packet::EtherType::ipv6;
    if (!port::reframe(frame, summary.ip_offset, type, next.macs, link.vlan))
        return exceptions_.drop(frame, Fate::no_mbuf, verdict.rule);
    if (eal::is_gso(frame)) return send_gso(parsed, verdict.rule, next, mtu);
    sink_.on_outcome(frame, outcome);
    transmitter_.send(next.port, frame);
}

void Rewriter::send_fragments(const ParsedPacket& parsed, Outcome outcome, const snapshot::Adjacency& next,
                              std::uint32_t mtu) {
    std::array<rte_mbuf*, port::max_fragments> fragments{};
    outcome.frames = fragment(parsed, next, mtu, fragments);
    if (outcome.frames == 0) return exceptions_.drop(parsed.frame, Fate::no_mbuf, outcome.rule);
    sink_.on_outcome(parsed.frame, outcome);
    for (rte_mbuf* each : std::span{fragments.data(), outcome.frames}) transmitter_.send(next.port, each);
    rte_pktmbuf_free(parsed.frame);
}

std::size_t Rewriter::fragment(const ParsedPacket& parsed, const snapshot::Adjacency& next, std::uint32_t mtu,
                               std::span<rte_mbuf*> fragments) {
    const port::Link& link = (*snapshot_->links)[next.interface];
    const std::size_t count = port::fragment_ipv4(parsed.frame, parsed.summary, mtu, pool_, fragments);
    for (rte_mbuf* each : fragments.first(count)) {
        rte_mbuf_dynfield_copy(each, parsed.frame);
        // This cannot fail: a new mbuf has the headroom.
        port::reframe(each, 0, packet::EtherType::ipv4, next.macs, link.vlan);
    }
    return count;
}

void Rewriter::send_gso(const ParsedPacket& parsed, classify::RuleId rule, const snapshot::Adjacency& next,
                        std::uint32_t mtu) {
    const port::Link& link = (*snapshot_->links)[next.interface];
    const bool fits_link = port::segment_length(parsed.frame) <= mtu;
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
        if (segment->pkt_len - summary.ip_offset <= mtu) {
            send_part(segment.release());
            continue;
        }
        summary.ip_length = segment->pkt_len - summary.ip_offset;
        std::array<rte_mbuf*, port::max_fragments> fragments;
        std::ranges::for_each(
            std::span{fragments.data(), fragment({summary, segment.get()}, next, mtu, fragments)}, send_part);
    }
    is_counted ? rte_pktmbuf_free(parsed.frame) : exceptions_.drop(parsed.frame, Fate::no_mbuf, rule);
}

}  // namespace sluice::datapath
