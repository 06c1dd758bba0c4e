#include "sluice/datapath/exception_path.hpp"

namespace sluice::datapath {

using packet::Fate;

void ExceptionPath::count(rte_mbuf* frame, Fate fate, classify::RuleId rule) {
    sink_.on_outcome(frame, {.fate = fate, .rule = rule});
    counters_[fate].add(1);
}

void ExceptionPath::drop(rte_mbuf* frame, Fate reason, classify::RuleId rule) {
    count(frame, reason, rule);
    rte_pktmbuf_free(frame);
}

void ExceptionPath::drop(const Burst& burst, const Results& verdicts, cache::BurstMask mask) {
    sink_.on_drops(burst, verdicts, mask);
    std::array<rte_mbuf*, burst_size> frames;
    unsigned count = 0;
    for_each_packet(mask, [&](std::size_t i) {
        counters_[to_verdict(verdicts[i]).fate].add(1);
        frames[count++] = burst.frames[i];
    });
    rte_pktmbuf_free_bulk(frames.data(), count);
}

void ExceptionPath::drop_with_icmp(const ParsedPacket& parsed, packet::DropCause cause,
                                   classify::RuleId rule) {
    count(parsed.frame, cause.reason, rule);
    const port::PuntRequest request{.frame = parsed.frame,
                                    .cause = cause,
                                    .in = parsed.summary.key.in,
                                    .payload_offset = parsed.summary.ip_offset,
                                    .kind = port::PuntRequest::Kind::error};
    if (!to_host_(request)) rte_pktmbuf_free(parsed.frame);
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
