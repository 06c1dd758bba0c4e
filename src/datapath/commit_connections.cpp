// The part of `commit` that only tracked connections need.

#include "sluice/datapath/commit.hpp"
#include "sluice/datapath/steer.hpp"
#include "sluice/datapath/tracking/denial.hpp"

namespace sluice::datapath {

using conntrack::Connection;
using conntrack::Handle;
using packet::Fate;

// Only a forwarded packet is checked for a stale masquerade address. So a masqueraded connection remembers a
// verdict only once a packet has been forwarded to that verdict's next hop.
void Committer::remember_verdict(const Burst& burst, std::size_t i) {
    if (burst.states[i] == config::ConnectionState::related) return;
    if (Tracker::is_masqueraded(burst, i) &&
        (burst.verdicts[i].fate != Fate::forward ||
         (burst.flow_verdict(i).fate == Fate::forward && !burst.leaves_as_its_flow(i))))
        return;
    tracker_.memos().remember(burst, i);
}

std::optional<cache::Result> Committer::entry_for(const Burst& burst, std::size_t i) const {
    const Burst::Marks& marks = burst.marks;
    const packet::FlowKey& key = burst.summaries[i].key;
    if ((marks.has_connection & bit_of(i)) != 0) {
        // The key of an ICMP packet lacks the id that tells its connections apart.
        if (key.protocol == icmp_of(key.family())) return std::nullopt;
        return std::bit_cast<cache::Result>(burst.handles[i]);
    }
    const classify::Verdict& verdict = burst.flow_verdict(i);
    if ((marks.fresh & ~marks.tracked & bit_of(i)) == 0 || !is_drop(verdict.fate)) return std::nullopt;
    // A denial does not keep the destination after NAT, which `judge` needs to try the rules or to log.
    const bool has_dnat = (marks.has_dnat & bit_of(i)) != 0;
    if (has_dnat && (verdict.checklist != classify::ChecklistId::none ||
                     snapshot_->tables->rule_set().step_of(verdict.rule).log_limiter))
        return std::nullopt;
    return std::bit_cast<cache::Result>(Denial{verdict, burst.states[i], has_dnat, snapshot_->revision});
}

// The router itself has no connections, unless Linux serves its addresses.
bool Committer::opens_to_linux(const Burst& burst, std::size_t i) const {
    return burst.verdicts[i].fate == Fate::local && (burst.marks.has_dnat & bit_of(i)) == 0 &&
           !burst.summaries[i].key.dst().is_multicast();
}

BurstMask Committer::open_connections(Burst& burst, BurstMask packets, BurstMask leaving) {
    BurstMask accepted = packets & leaving;
    for_each_packet(snapshot_->config->kernel ? packets & ~leaving : 0, [&](std::size_t i) {
        if (opens_to_linux(burst, i)) accepted |= bit_of(i);
    });
    if (accepted == 0) return 0;
    const classify::Tables& tables = *snapshot_->tables;
    const packet::Summary* const routed = burst.routed();
    tables.nat().choose_sources(tables, {routed, static_cast<std::size_t>(std::bit_width(accepted))},
                                accepted, burst.summaries.data(), burst.verdicts.data(), sources_.data());
    for_each_packet(accepted, [&](std::size_t i) {
        const packet::IpAddress& source = sources_[i].address;
        conntrack::Opening& opening = openings_[i];
        opening.to = opening.from = Tracker::tuple_of(burst, i);
        opening.in = burst.summaries[i].key.in;
        opening.masquerades = sources_[i].masquerades;
        opening.ports = sources_[i].ports;
        opening.to.set_addresses(source.family, source.bytes.data(), routed[i].key.dst().bytes.data());
        if (carries_ports(opening.to.protocol)) opening.to.dport_be = routed[i].key.dport_be;
        opening.is_bound_to_ingress = (burst.marks.has_dnat & bit_of(i)) != 0 &&
                                      tables.fib().is_on_subnet({routed[i].key.in, opening.from.dst()});
        opening.pin = snapshot_->steers ? first_pin(*snapshot_, burst, i) : conntrack::PinWord::none;
    });
    // In a loop of its own, so that the stores above have settled before the hashes read them.
    for_each_packet(accepted, [&](std::size_t i) { tracker_.session().prefetch_for(openings_[i]); });
    BurstMask refused = 0;
    for_each_packet(accepted, [&](std::size_t i) {
        const Fate fate = sources_[i].lacks_address ? Fate::nat_no_address : open(burst, i);
        if (fate == Fate::forward) return;
        burst.refuse(i, fate);
        refused |= bit_of(i);
    });
    return refused;
}

Fate Committer::open(Burst& burst, std::size_t i) {
    Tracker::Session& session = tracker_.session();
    const conntrack::Opening& opening = openings_[i];
    Handle handle = (burst.marks.repeats & bit_of(i)) != 0 ? session.find(opening.from) : Handle{};
    if (!handle.is_set() || handle.direction() != conntrack::original) {
        const auto opened = session.open(opening);
        if (const auto* refusal = std::get_if<conntrack::Refusal>(&opened)) {
            if (*refusal != conntrack::Refusal::exists)
                return *refusal == conntrack::Refusal::table_full ? Fate::conntrack_full
                                                                  : Fate::nat_ports_full;
            // Another worker has just opened it. Without NAT, the packet needs nothing of it. With NAT it can
            // join a connection of its own direction, as when its flow comes by two links.
            if (opening.from == opening.to) return Fate::forward;
            handle = session.find(opening.from);
            if (!handle.is_set() || handle.direction() != conntrack::original ||
                !conntrack::same_destination(session[handle].tuple(conntrack::reply).reversed(), opening.to))
                return Fate::nat_ports_full;
        } else {
            handle = *std::get_if<Handle>(&opened);
        }
    }
    session.track(handle, burst.datagram(i));
    tracker_.attach(burst, i, handle, config::ConnectionState::unanswered);
    if (session[handle].has(Connection::translated)) burst.marks.translated |= bit_of(i);
    burst.marks.hits &= ~bit_of(i);  // The connection takes the place of any cached denial.
    // The connection remembers its flow's verdict, which has not met a `via` that only this packet matched.
    if (snapshot_->steers) [[unlikely]]
        steer(*snapshot_, clock_.flow_time, burst, burst.marks.overruled & bit_of(i), burst.flow_verdicts);
    remember_verdict(burst, i);
    return Fate::forward;
}

// Each later fragment gets its own TTL and MTU checks. But if the first fragment failed them and so opened no
// connection, the later fragments have no translation, and must be dropped.
void Committer::remember_first_fragment(const Burst& burst, std::size_t i) {
    classify::Verdict verdict = burst.verdicts[i];
    if (verdict.fate == Fate::ttl_expired || verdict.fate == Fate::too_big)
        verdict.fate = (burst.marks.opening & bit_of(i)) != 0 ? Fate::orphan_fragment : Fate::forward;
    tracker_.remember_first_fragment(burst, i, verdict);
}

}  // namespace sluice::datapath
