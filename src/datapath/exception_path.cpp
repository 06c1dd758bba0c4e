#include "sluice/datapath/exception_path.hpp"

#include <algorithm>

namespace sluice::datapath {

using packet::Fate;
using packet::Handling;

namespace {

/// A bit for each Fate that is a drop with no ICMP error.
constexpr std::uint64_t silent_drops = [] {
    static_assert(packet::fate_count <= 64);
    std::uint64_t fates = 0;
    for (std::size_t fate = 0; fate < packet::fate_count; ++fate)
        fates |= std::uint64_t{info(static_cast<Fate>(fate)).handling == Handling::drop} << fate;
    return fates;
}();

/// Anyone can send a SYN to BGP's port, and a peering that is up needs none. So a SYN does not get the
/// queue of the routing protocols.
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

void ExceptionPath::count(rte_mbuf* frame, Fate fate, classify::RuleId rule) {
    sink_.on_outcome(frame, {.fate = fate, .rule = rule});
    counters_[fate].add(1);
}

void ExceptionPath::drop(rte_mbuf* frame, Fate reason, classify::RuleId rule) {
    count(frame, reason, rule);
    rte_pktmbuf_free(frame);
}

BurstMask ExceptionPath::drop_silently(const Burst& burst, BurstMask packets) {
    counters::WorkerCounters& counters = counters_;
    counters::TrafficCounter* const rules = rule_counters_;
    ByPacket<rte_mbuf*> frames;
    unsigned count = 0;
    for_each_packet(packets, [&](std::size_t i) {
        const classify::Verdict& verdict = burst.verdicts[i];
        if ((silent_drops >> static_cast<unsigned>(verdict.fate) % 64 & 1) == 0) [[unlikely]] {
            packets &= ~bit_of(i);
            return;
        }
        rules[static_cast<std::size_t>(verdict.rule)].add_one(burst.frames[i]->pkt_len);
        counters[verdict.fate].add(1);
        frames[count++] = burst.frames[i];
    });
    sink_.on_drops(burst, packets);
    rte_pktmbuf_free_bulk(frames.data(), count);
    return packets;
}

void ExceptionPath::refuse(const ParsedPacket& parsed, classify::RuleId rule, packet::DropCause cause) {
    count_rule(rule, parsed.frame);
    if (info(cause.reason).handling != Handling::drop_with_icmp)
        return drop(parsed.frame, cause.reason, rule);
    count(parsed.frame, cause.reason, rule);
    if (rule != classify::RuleId::none) cause.rejection = tables_->rule(rule).reject_with;
    const port::PuntRequest request{.frame = parsed.frame,
                                    .cause = cause,
                                    .in = parsed.summary.key.in,
                                    .payload_offset = parsed.summary.ip_offset,
                                    .kind = port::PuntRequest::Kind::error};
    if (!to_host_(request)) rte_pktmbuf_free(parsed.frame);
}

void ExceptionPath::deliver(const ParsedPacket& parsed, classify::RuleId rule) {
    count_rule(rule, parsed.frame);
    punt(parsed, punt_kind(parsed), rule);
}

void ExceptionPath::punt(const ParsedPacket& parsed, port::PuntRequest::Kind kind, classify::RuleId rule) {
    sink_.on_outcome(parsed.frame, {.fate = Fate::local, .rule = rule});
    const port::PuntRequest request{.frame = parsed.frame,
                                    .in = parsed.summary.key.in,
                                    .payload_offset = parsed.summary.ip_offset,
                                    .kind = kind};
    if (!to_host_(request)) return drop(parsed.frame, Fate::host_queue_full, rule);
    counters_[Fate::local].add(1);
}

bool ExceptionPath::request_resolution(const config::OnLink& neighbor) {
    return to_host_({.neighbor = neighbor, .kind = port::PuntRequest::Kind::resolve});
}

}  // namespace sluice::datapath
