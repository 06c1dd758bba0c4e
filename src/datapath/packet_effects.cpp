#include "sluice/datapath/packet_effects.hpp"

#include <algorithm>
#include <utility>

#include "sluice/packet/tcp_mss.hpp"

namespace sluice::datapath {
namespace {

std::span<std::uint8_t> transport_of(const packet::Summary& summary, rte_mbuf* frame) {
    return conntrack::Datagram::of(summary, ip_bytes(summary, frame)).transport;
}

BurstMask syns_among(const packet::Summary* packets, BurstMask mask) {
    return mask & cache::packets_where(std::bit_width(mask), [&](std::size_t i) {
               return (packets[i].tcp_flags & packet::tcp_syn) != 0;
           });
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

void PacketEffects::adopt(const snapshot::Snapshot& snapshot, const snapshot::WorkerState& state) {
    snapshot_ = &snapshot;
    rules_ = &snapshot.tables->rule_set();
    rule_counters_ = state.rules->data();
    host_counts_ = snapshot.connections ? snapshot.connections->host_counts() : nullptr;
}

BurstMask PacketEffects::within_limit(classify::RuleId rule, BurstMask packets) {
    if (is_repeating_) return packets;
    rules::Limiter& limiter = *rules_->step_of(rule).limiter;
    const rules::Limiter::Result taken =
        limiter.take(now(), packets_, packets, snapshot_->workers.size() == 1);
    counters_.host_table_full.add(std::popcount(taken.without_room));
    for_each_packet(burst_->marks.first_fragments != 0 ? packets : 0, [&](std::size_t i) {
        if ((burst_->marks.first_fragments & bit_of(position_of(i))) != 0)
            burst_->met_limits[position_of(i)].add(limiter, (taken.within & bit_of(i)) != 0);
    });
    return taken.within;
}

BurstMask PacketEffects::over_connections(classify::RuleId rule, BurstMask packets) {
    if (is_repeating_) return 0;
    const config::ConnectionLimit& limit = *rules_->rule(rule).connection_limit;
    const std::uint64_t tag = rules_->step_of(rule).count_tag;
    BurstMask over = 0;
    for_each_packet(packets, [&](std::size_t i) {
        const conntrack::HostCounts::Key host = host_counts_->key_of(tag, packets_[i].key, limit.per);
        const std::size_t position = position_of(i);
        const bool has_connection = (burst_->marks.has_connection & bit_of(position)) != 0;
        if (has_connection) count_connection(host, *burst_, position);
        const bool is_over = has_connection ? host_counts_->count(host) > limit.count
                                            : note_opening(host, position, limit.count);
        over |= BurstMask{is_over} << i;
    });
    return over;
}

// Returns whether the connection that the packet may open would be one too many. The round's earlier packets
// count as if they had opened theirs.
bool PacketEffects::note_opening(conntrack::HostCounts::Key host, std::size_t position,
                                 std::uint32_t allowed) {
    std::uint64_t count = host_counts_->count(host) + 1;
    for (const Opening& earlier : std::span{openings_}.first(opening_count_)) {
        if (earlier.host != host || earlier.is_over) continue;
        if (burst_->summaries[earlier.position].key == burst_->summaries[position].key) return false;
        ++count;
    }
    if (opening_count_ < openings_.size())
        openings_[opening_count_++] = {host, static_cast<std::uint8_t>(position), count > allowed};
    return count > allowed;
}

void PacketEffects::add_openings(const Burst& burst) {
    for (const Opening& opening : std::span{openings_}.first(std::exchange(opening_count_, 0)))
        if ((burst.marks.has_connection & bit_of(opening.position)) != 0)
            count_connection(opening.host, burst, opening.position);
}

void PacketEffects::count_connection(conntrack::HostCounts::Key host, const Burst& burst,
                                     std::size_t position) {
    if (!host_counts_->add(host, burst.handles[position], *burst.connections[position]))
        counters_.host_table_full.add(1);
}

void PacketEffects::pass(classify::RuleId rule, BurstMask packets) {
    if (const std::optional<config::TcpMss> mss = rules_->rule(rule).tcp_mss) {
        for_each_packet(syns_among(packets_, packets), [&](std::size_t i) {
            config::Details route;
            snapshot_->tables->add_route_details({&packets_[i], 1}, &route);
            for (const packet::InterfaceId link : {packets_[i].key.in, route.out})
                if (link != config::Details{}.out) lower_mss(packets_[i], frame_of(i), *mss, link);
        });
    }
    if (is_repeating_) return;
    const classify::Step& step = rules_->step_of(rule);
    for (const classify::Step::Addition& addition : step.additions) add_to_set(addition, packets);
    if (step.next == config::Next::none) return;  // A rule that decides counts and logs by the final verdict.
    std::uint64_t bytes = 0;
    for_each_packet(packets, [&](std::size_t i) { bytes += eal::wire_length(frame_of(i)); });
    rule_counters_[static_cast<std::size_t>(rule)].add(std::popcount(packets), bytes);
    for_each_packet(step.log_limiter ? packets : 0, [&](std::size_t i) {
        if (!step.log_limiter->take(log_time())) return counters_.log_omitted.add(1);
        log(packets_[i], frame_of(i), classify::Verdict{.rule = rule});
    });
}

void PacketEffects::add_to_set(const classify::Step::Addition& addition, BurstMask packets) {
    const rules::Time expiry = rules::DynamicSet::expiry_for(addition.set->settings.timeout, now());
    for_each_packet(packets, [&](std::size_t i) {
        const packet::IpAddress address = address_on(addition.side, packets_[i].key);
        if (!addition.set->entries->add({address, static_cast<std::uint8_t>(address.bits())}, expiry, now(),
                                        rules::DynamicSet::IfPresent::extend))
            counters_.set_full.add(1);
    });
}

// In whole milliseconds, so that a flood refills a limiter seldom.
rules::Time PacketEffects::log_time() const {
    return std::chrono::duration_cast<std::chrono::milliseconds>(now());
}

void PacketEffects::log_decided(const Burst& burst, BurstMask packets) {
    const classify::Step* steps = rules_->steps.data();
    const rules::Time now = log_time();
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

void PacketEffects::log(const packet::Summary& summary, rte_mbuf* frame, classify::Verdict verdict) {
    if (!log_.all_rules.take(log_time())) return counters_.log_omitted.add(1);
    const config::Rule& rule = rules_->rule(verdict.rule);
    LogRecord record{.key = summary.key, .fate = verdict.fate, .action = rule.action};
    read_details(summary, frame, record.details);
    if (decides(rule.action) && verdict.fate == packet::Fate::forward)
        record.details.out = snapshot_->tables->out_of(verdict);
    rule.name.copy(record.rule.data(), record.rule.size() - 1);
    (log_.records.push(record) ? counters_.logged : counters_.log_omitted).add(1);
}

void PacketEffects::lower_mss(const Burst& burst, BurstMask packets) const {
    for_each_packet(syns_among(burst.summaries.data(), packets), [&](std::size_t i) {
        const packet::Summary& summary = burst.routed()[i];
        if (burst.verdicts[i].fate != packet::Fate::forward) return;
        for (const packet::InterfaceId link : {summary.key.in, snapshot_->tables->out_of(burst.verdicts[i])})
            if (const auto mss = snapshot_->config->interface(link).tcp_mss)
                lower_mss(summary, burst.frames[i], *mss, link);
    });
}

void PacketEffects::lower_mss(const packet::Summary& summary, rte_mbuf* frame, config::TcpMss mss,
                              packet::InterfaceId link) const {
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
