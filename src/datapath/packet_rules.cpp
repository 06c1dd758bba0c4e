#include "sluice/datapath/packet_rules.hpp"

#include <algorithm>

#include "sluice/conntrack/datagram.hpp"
#include "sluice/packet/rewrite.hpp"
#include "sluice/packet/tcp_mss.hpp"

namespace sluice::datapath {

using cache::BurstMask;

namespace {

config::Details details_in(const packet::Summary& summary) {
    return {.tcp_flags = config::TcpFlags{summary.tcp_flags}, .length = config::IpLength{summary.ip_length}};
}

void add_ip_header(config::Details& details, const packet::Summary& summary, const rte_mbuf* frame) {
    const std::uint8_t* ip = eal::data_of(frame) + summary.ip_offset;
    details.dscp = config::Dscp{dscp_of(summary.key.family(), ip)};
    details.ttl = config::Ttl{hop_limit(summary.key.family(), ip)};
}

std::span<std::uint8_t> transport_of(const packet::Summary& summary, rte_mbuf* frame) {
    return conntrack::Datagram::of(summary, ip_bytes(summary, frame)).transport;
}

/// RFC 1858: a first fragment that ends before the TCP flags would slip past the rules on them.
bool hides_tcp_flags(const packet::Summary& summary, rte_mbuf* frame) {
    if (summary.tcp_flags != 0 || !has(config::Needs::tcp, summary.key)) return false;
    const packet::ParsedIp ip = eal::parse_ip_in(frame, summary.ip_offset, summary.key.family());
    return ip.length <= ip.transport_offset + packet::tcp::flags;
}

}  // namespace

// In place, since a copy of a struct that was just written in parts stalls the CPU.
void read_details(const packet::Summary& summary, rte_mbuf* frame, config::Details& details) {
    details = details_in(summary);
    add_ip_header(details, summary, frame);
    if (!has(config::Needs::icmp, summary.key)) return;
    if (const auto message = transport_of(summary, frame); message.size() >= 2) {
        details.icmp_type = config::icmp_number<config::IcmpType>(summary.key.family(), message[0]);
        details.icmp_code = config::icmp_number<config::IcmpCode>(summary.key.family(), message[1]);
    }
}

void PacketRules::adopt(const snapshot::Snapshot& snapshot, const snapshot::WorkerState& state) {
    snapshot_ = &snapshot;
    rules_ = &snapshot.tables->rule_set();
    rule_counters_ = state.rules->data();
    inspector_ = state.inspector.get();
    lowers_mss_ = std::ranges::any_of(snapshot.config->interfaces,
                                      [](const auto& each) { return each.tcp_mss.has_value(); });
    active_ = rules_->guards || rules_->logs || lowers_mss_;
}

const Results& PacketRules::apply(const packet::Summary* packets, rte_mbuf* const* frames,
                                  const cache::Result* of_flows, BurstMask mask,
                                  const TrackedFacts* tracked) {
    if (!rules_->guards) {
        std::copy_n(of_flows, std::bit_width(mask), verdicts_.begin());
    } else if (const BurstMask tripped = check_guards(packets, frames, of_flows, mask)) {
        judge(packets, frames, tripped, tracked);
    }
    if (rules_->logs) log_decided(packets, frames, verdicts_.data(), mask);
    if (lowers_mss_)
        for_each_packet(mask,
                        [&](std::size_t i) { lower_mss(packets[i], frames[i], to_verdict(verdicts_[i])); });
    return verdicts_;
}

[[gnu::flatten]] BurstMask PacketRules::check_guards(const packet::Summary* packets, rte_mbuf* const* frames,
                                                     const cache::Result* of_flows, BurstMask mask) {
    const classify::Guards& guards = *rules_->guards;
    const bool needs_ip_header = guards.needs_ip_header();
    BurstMask tripped = 0;
    for_each_packet(mask, [&](std::size_t i) {
        classify::Verdict verdict = to_verdict(of_flows[i]);
        config::Details details = details_in(packets[i]);
        if (needs_ip_header) add_ip_header(details, packets[i], frames[i]);
        if ((verdict.take_guard() & guards.tripped_by(details)) != 0) [[unlikely]]
            tripped |= bit_of(i);
        verdicts_[i] = std::bit_cast<cache::Result>(verdict);
    });
    return tripped;
}

void PacketRules::judge(const packet::Summary* packets, rte_mbuf* const* frames, BurstMask mask,
                        const TrackedFacts* tracked) {
    tripped_.count = 0;
    for_each_packet(mask, [&](std::size_t i) {
        if (hides_tcp_flags(packets[i], frames[i])) [[unlikely]] {
            verdicts_[i] =
                std::bit_cast<cache::Result>(classify::Verdict{.fate = packet::Fate::bad_fragment});
            mask &= ~bit_of(i);
            return;
        }
        read_details(packets[i], frames[i], details_[tripped_.count]);
        if (tracked) tracked->add_to(details_[tripped_.count], i);
        tripped_.summaries[tripped_.count] = packets[i];
        tripped_.frames[tripped_.count++] = frames[i];
    });
    std::array<classify::Verdict, burst_size> verdicts;
    snapshot_->tables->judge(tripped_.packets(), details_.data(), *this, verdicts.data());
    counters_.judged.add(tripped_.count);
    std::size_t next = 0;
    for_each_packet(mask,
                    [&](std::size_t i) { verdicts_[i] = std::bit_cast<cache::Result>(verdicts[next++]); });
}

BurstMask PacketRules::within_limit(classify::RuleId rule, BurstMask packets) {
    if (is_second_look_) return packets;
    rules::RateLimiter& limiter = *rules_->step_of(rule).limiter;
    std::uint64_t bytes = 0;
    for_each_packet(packets, [&](std::size_t i) { bytes += tripped_.summaries[i].ip_length; });
    if (limiter.take_all(clock_.flow_time, std::popcount(packets), bytes)) return packets;
    BurstMask within = 0;
    for_each_packet(packets, [&](std::size_t i) {
        within |= BurstMask{limiter.take(clock_.flow_time, tripped_.summaries[i].ip_length)} << i;
    });
    return within;
}

void PacketRules::pass(classify::RuleId rule, BurstMask packets) {
    const classify::Step& step = rules_->step_of(rule);
    if (step.next == config::Next::following && !is_second_look_) {
        for_each_packet(packets, [&](std::size_t i) {
            rule_counters_[static_cast<std::size_t>(rule)].add_one(eal::wire_length(tripped_.frames[i]));
        });
    }
    if (const std::optional<config::TcpMss> mss = rules_->rule(rule).tcp_mss) {
        for_each_packet(packets, [&](std::size_t i) {
            for (const packet::InterfaceId link : {tripped_.summaries[i].key.in, details_[i].out})
                if (link != config::Details{}.out)
                    lower_mss(tripped_.summaries[i], tripped_.frames[i], *mss, link);
        });
    }
    if (!step.log_limiter || is_second_look_) return;
    for_each_packet(packets, [&](std::size_t i) {
        if (!step.log_limiter->take(log_time())) return counters_.log_omitted.add(1);
        log(tripped_.summaries[i], tripped_.frames[i], {.rule = rule});
    });
}

classify::Verdict PacketRules::inspect(const ParsedPacket& parsed, classify::Verdict verdict) {
    const auto& [summary, frame] = parsed;
    const packet::ParsedIp ip = eal::parse_ip_in(frame, summary.ip_offset, summary.key.family());
    verdict = inspector_->inspect(*snapshot_->tables, summary.key.without_path_hint(), verdict, frame, ip,
                                  summary.ip_offset, clock_.flow_time);
    const auto result = std::bit_cast<cache::Result>(verdict);
    if (rules_->logs) log_decided(&summary, &frame, &result, 1);
    if (lowers_mss_) lower_mss(summary, frame, verdict);
    return verdict;
}

// In whole milliseconds, so that a flood refills a limiter seldom.
rules::RateLimiter::Time PacketRules::log_time() const {
    return std::chrono::duration_cast<std::chrono::milliseconds>(clock_.flow_time);
}

void PacketRules::log_decided(const packet::Summary* packets, rte_mbuf* const* frames,
                              const cache::Result* verdicts, BurstMask mask) {
    if (is_second_look_) return;
    const classify::Step* steps = rules_->steps.data();
    const rules::RateLimiter::Time now = log_time();
    BurstMask due = 0, allowed = 0;
    for_each_packet(mask, [&](std::size_t i) {
        const classify::Verdict verdict = to_verdict(verdicts[i]);
        rules::RateLimiter* limiter = steps[static_cast<std::size_t>(verdict.rule)].log_limiter.get();
        if (limiter == nullptr || verdict.fate == packet::Fate::inspect) return;
        due |= bit_of(i);
        allowed |= BurstMask{limiter->take(now)} << i;
    });
    counters_.log_omitted.add(std::popcount(due & ~allowed));
    for_each_packet(allowed, [&](std::size_t i) { log(packets[i], frames[i], to_verdict(verdicts[i])); });
}

void PacketRules::log(const packet::Summary& summary, rte_mbuf* frame, classify::Verdict verdict) {
    if (!log_.all_rules.take(log_time())) return counters_.log_omitted.add(1);
    const config::Rule& rule = rules_->rule(verdict.rule);
    LogRecord record{.key = summary.key, .fate = verdict.fate, .action = rule.action};
    read_details(summary, frame, record.details);
    if (decides(rule.action) && verdict.fate == packet::Fate::forward)
        record.details.out = snapshot_->tables->out_of(verdict);
    rule.name.copy(record.rule.data(), record.rule.size() - 1);
    (log_.records.push(record) ? counters_.logged : counters_.log_omitted).add(1);
}

void PacketRules::lower_mss(const packet::Summary& summary, rte_mbuf* frame,
                            classify::Verdict verdict) const {
    if ((summary.tcp_flags & packet::tcp_syn) == 0 || verdict.fate != packet::Fate::forward) return;
    for (const packet::InterfaceId link : {summary.key.in, snapshot_->tables->out_of(verdict)})
        if (const auto mss = snapshot_->config->interface(link).tcp_mss)
            lower_mss(summary, frame, *mss, link);
}

void PacketRules::lower_mss(const packet::Summary& summary, rte_mbuf* frame, config::TcpMss mss,
                            packet::InterfaceId link) const {
    if ((summary.tcp_flags & packet::tcp_syn) == 0) return;
    const std::uint32_t headers =
        packet::tcp::size +
        (summary.key.family() == packet::Family::ipv4 ? packet::ipv4::size : packet::ipv6::size);
    packet::lower_tcp_mss(transport_of(summary, frame), mss == config::TcpMss::fit_mtu
                                                            ? (*snapshot_->links)[link].mtu - headers
                                                            : static_cast<std::uint16_t>(mss));
}

}  // namespace sluice::datapath
