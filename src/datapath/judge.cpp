#include "sluice/datapath/judge.hpp"

#include <algorithm>
#include <utility>

#include "sluice/conntrack/datagram.hpp"
#include "sluice/packet/rewrite.hpp"
#include "sluice/packet/tcp_mss.hpp"

namespace sluice::datapath {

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

void Judge::adopt(const snapshot::Snapshot& snapshot, const snapshot::WorkerState& state) {
    snapshot_ = &snapshot;
    rules_ = &snapshot.tables->rule_set();
    rule_counters_ = state.rules->data();
    inspector_ = state.inspector.get();
    lowers_mss_ = std::ranges::any_of(snapshot.config->interfaces,
                                      [](const auto& each) { return each.tcp_mss.has_value(); });
    is_needed_ = rules_->guards || rules_->patterns || rules_->logs || lowers_mss_;
}

void Judge::judge(Burst& burst, BurstMask packets) {
    is_repeating_ = burst.mode.origin == Burst::Origin::held;
    if (const BurstMask tripped = rules_->guards ? trip_guards(burst, packets) : 0)
        classify_each(burst, tripped);
    if (rules_->patterns) inspect(burst, packets);
    if (rules_->logs && !is_repeating_) log_decided(burst, packets);
    if (lowers_mss_)
        for_each_packet(packets, [&](std::size_t i) {
            lower_mss(burst.routed()[i], burst.frames[i], burst.verdicts[i]);
        });
}

[[gnu::flatten]] BurstMask Judge::trip_guards(const Burst& burst, BurstMask packets) const {
    const classify::Guards& guards = *rules_->guards;
    const bool needs_ip_header = guards.needs_ip_header();
    BurstMask tripped = 0;
    for_each_packet(packets, [&](std::size_t i) {
        config::Details details = details_in(burst.summaries[i]);
        if (needs_ip_header) add_ip_header(details, burst.summaries[i], burst.frames[i]);
        if ((burst.verdicts[i].guard & guards.tripped_by(details)) != 0) [[unlikely]]
            tripped |= bit_of(i);
    });
    return tripped;
}

void Judge::classify_each(Burst& burst, BurstMask packets) {
    const packet::Summary* const routed = burst.routed();
    const bool tracks = snapshot_->connections != nullptr;
    std::size_t count = 0;
    for_each_packet(packets, [&](std::size_t i) {
        if (hides_tcp_flags(routed[i], burst.frames[i])) [[unlikely]] {
            burst.overrule(i, classify::Verdict{.fate = packet::Fate::bad_fragment});
            packets &= ~bit_of(i);
            return;
        }
        read_details(routed[i], burst.frames[i], details_[count]);
        if (tracks) burst.add_tracking_details(i, details_[count]);
        summaries_[count] = routed[i];
        frames_[count++] = burst.frames[i];
    });
    first_fragments_ = 0;
    for_each_packet(packets & burst.marks.first_fragments, [&](std::size_t i) {
        const std::size_t position = std::popcount(packets & first_packets(i));
        first_fragments_ |= bit_of(position);
        met_limits_[position] = &burst.met_limits[i];
    });
    snapshot_->tables->judge({summaries_.data(), count}, details_.data(), *this, verdicts_.data());
    counters_.judged.add(count);
    count = 0;
    for_each_packet(packets, [&](std::size_t i) {
        burst.flow_verdicts[i] = std::exchange(burst.verdicts[i], verdicts_[count++]);
    });
    burst.marks.overruled |= packets;
}

BurstMask Judge::within_limit(classify::RuleId rule, BurstMask packets) {
    if (is_repeating_) return packets;
    rules::RateLimiter& limiter = *rules_->step_of(rule).limiter;
    const BurstMask within = charge(limiter, packets);
    for_each_packet(packets & first_fragments_,
                    [&](std::size_t i) { met_limits_[i]->add(limiter, (within & bit_of(i)) != 0); });
    return within;
}

BurstMask Judge::charge(rules::RateLimiter& limiter, BurstMask packets) {
    std::uint64_t bytes = 0;
    for_each_packet(packets, [&](std::size_t i) { bytes += summaries_[i].ip_length; });
    if (limiter.take_all(clock_.flow_time, std::popcount(packets), bytes)) return packets;
    BurstMask within = 0;
    for_each_packet(packets, [&](std::size_t i) {
        within |= BurstMask{limiter.take(clock_.flow_time, summaries_[i].ip_length)} << i;
    });
    return within;
}

void Judge::pass(classify::RuleId rule, BurstMask packets) {
    const classify::Step& step = rules_->step_of(rule);
    if (step.next == config::Next::following && !is_repeating_) {
        for_each_packet(packets, [&](std::size_t i) {
            rule_counters_[static_cast<std::size_t>(rule)].add_one(eal::wire_length(frames_[i]));
        });
    }
    if (const std::optional<config::TcpMss> mss = rules_->rule(rule).tcp_mss) {
        for_each_packet(packets, [&](std::size_t i) {
            for (const packet::InterfaceId link : {summaries_[i].key.in, details_[i].out})
                if (link != config::Details{}.out) lower_mss(summaries_[i], frames_[i], *mss, link);
        });
    }
    if (!step.log_limiter || is_repeating_) return;
    for_each_packet(packets, [&](std::size_t i) {
        if (!step.log_limiter->take(log_time())) return counters_.log_omitted.add(1);
        log(summaries_[i], frames_[i], classify::Verdict{.rule = rule});
    });
}

void Judge::inspect(Burst& burst, BurstMask packets) const {
    for_each_packet(packets, [&](std::size_t i) {
        if (burst.verdicts[i].fate != packet::Fate::inspect) [[likely]]
            return;
        const packet::Summary& summary = burst.routed()[i];
        const packet::ParsedIp ip =
            eal::parse_ip_in(burst.frames[i], summary.ip_offset, summary.key.family());
        burst.overrule(
            i, inspector_->inspect(*snapshot_->tables, summary.key.without_path_hint(), burst.verdicts[i],
                                   burst.frames[i], ip, summary.ip_offset, clock_.flow_time));
    });
}

// In whole milliseconds, so that a flood refills a limiter seldom.
rules::RateLimiter::Time Judge::log_time() const {
    return std::chrono::duration_cast<std::chrono::milliseconds>(clock_.flow_time);
}

void Judge::log_decided(const Burst& burst, BurstMask packets) {
    const classify::Step* steps = rules_->steps.data();
    const rules::RateLimiter::Time now = log_time();
    BurstMask due = 0, allowed = 0;
    for_each_packet(packets, [&](std::size_t i) {
        rules::RateLimiter* limiter =
            steps[static_cast<std::size_t>(burst.verdicts[i].rule)].log_limiter.get();
        if (limiter == nullptr) return;
        due |= bit_of(i);
        allowed |= BurstMask{limiter->take(now)} << i;
    });
    counters_.log_omitted.add(std::popcount(due & ~allowed));
    for_each_packet(allowed,
                    [&](std::size_t i) { log(burst.routed()[i], burst.frames[i], burst.verdicts[i]); });
}

void Judge::log(const packet::Summary& summary, rte_mbuf* frame, classify::Verdict verdict) {
    if (!log_.all_rules.take(log_time())) return counters_.log_omitted.add(1);
    const config::Rule& rule = rules_->rule(verdict.rule);
    LogRecord record{.key = summary.key, .fate = verdict.fate, .action = rule.action};
    read_details(summary, frame, record.details);
    if (decides(rule.action) && verdict.fate == packet::Fate::forward)
        record.details.out = snapshot_->tables->out_of(verdict);
    rule.name.copy(record.rule.data(), record.rule.size() - 1);
    (log_.records.push(record) ? counters_.logged : counters_.log_omitted).add(1);
}

void Judge::lower_mss(const packet::Summary& summary, rte_mbuf* frame, classify::Verdict verdict) const {
    if ((summary.tcp_flags & packet::tcp_syn) == 0 || verdict.fate != packet::Fate::forward) return;
    for (const packet::InterfaceId link : {summary.key.in, snapshot_->tables->out_of(verdict)})
        if (const auto mss = snapshot_->config->interface(link).tcp_mss)
            lower_mss(summary, frame, *mss, link);
}

void Judge::lower_mss(const packet::Summary& summary, rte_mbuf* frame, config::TcpMss mss,
                      packet::InterfaceId link) const {
    if ((summary.tcp_flags & packet::tcp_syn) == 0) return;
    const std::uint32_t headers =
        packet::tcp::size +
        (summary.key.family() == packet::Family::ipv4 ? packet::ipv4::size : packet::ipv6::size);
    std::uint32_t mtu = (*snapshot_->links)[link].mtu;
    if (snapshot_->adjacencies->has_route_mtus()) {
        // A SYN's segment size limits the data that comes back, so the route to its source counts too.
        for (const packet::Summary& way : {summary, packet::Summary{summary.key.reversed()}})
            mtu = std::min<std::uint32_t>(mtu, snapshot_->tables->route_mtu(way).value_or(UINT16_MAX));
    }
    packet::lower_tcp_mss(transport_of(summary, frame),
                          mss == config::TcpMss::fit_mtu ? mtu - headers : static_cast<std::uint16_t>(mss));
}

}  // namespace sluice::datapath
