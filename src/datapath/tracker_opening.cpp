// The first packet of a connection: its translations, and its place in the table.

#include "sluice/datapath/link_limits.hpp"
#include "sluice/datapath/tracker.hpp"

namespace sluice::datapath {

using cache::BurstMask;
using conntrack::Handle;

void Tracker::drop(std::size_t i, packet::Fate reason) {
    verdicts_[i] = std::bit_cast<cache::Result>(classify::Verdict{.rule = verdict(i).rule, .fate = reason});
}

void Tracker::translate_destinations() {
    std::size_t count = 0;
    for_each_packet(round_.opening, [&](std::size_t i) {
        arrived_[count] = routed_.summaries[i].key;
        gathered_[count++] = routed_.summaries[i];
    });
    tables_->nat().translate_destinations(*tables_, {gathered_.data(), count}, choices_.data());
    count = 0;
    for_each_packet(round_.opening, [&](std::size_t i) {
        round_.has_dnat |= BurstMask{!conntrack::same_destination(arrived_[count], gathered_[count].key)}
                           << i;
        routed_.summaries[i] = gathered_[count++];
    });
}

void Tracker::open_connections(Session& session) {
    std::size_t count = 0;
    for_each_packet(round_.opening, [&](std::size_t i) {
        answers_[count] = verdict(i);
        gathered_[count++] = routed_.summaries[i];
    });
    tables_->nat().choose_sources(*tables_, {gathered_.data(), count}, arrived_.data(), answers_.data(),
                                  choices_.data());
    count = 0;
    BurstMask prepared = 0;
    for_each_packet(round_.opening, [&](std::size_t i) {
        if (!prepare_opening(i, choices_[count++])) return;
        session.prefetch_for(openings_[i]);
        prepared |= bit_of(i);
    });
    for_each_packet(prepared, [&](std::size_t i) { open(session, i); });
}

bool Tracker::prepare_opening(std::size_t i, const classify::NatChoice& choice) {
    conntrack::Opening& opening = openings_[i];
    // Only Linux has connections of its own.
    const bool is_to_linux = verdict(i).fate == packet::Fate::local && snapshot_->config->kernel &&
                             (round_.has_dnat & bit_of(i)) == 0 && !opening.from.dst().is_multicast();
    if (verdict(i).fate != packet::Fate::forward && !is_to_linux) return false;
    if (!is_to_linux && fate_on_link({routed_.summaries[i], routed_.frames[i]}, tables_->out_of(verdict(i)),
                                     *snapshot_->links) != packet::Fate::forward) {
        round_.stopped_by_link |= bit_of(i);
        return false;
    }
    if (choice.lacks_address) {
        drop(i, packet::Fate::nat_no_address);
        return false;
    }
    opening.to = opening.from;
    opening.masquerades = choice.masquerades;
    opening.to.set_addresses(choice.source.family, choice.source.bytes.data(),
                             routed_.summaries[i].key.dst().bytes.data());
    if (carries_ports(opening.to.protocol)) opening.to.dport_be = routed_.summaries[i].key.dport_be;
    return true;
}

void Tracker::open(Session& session, std::size_t i) {
    const conntrack::Opening& opening = openings_[i];
    const auto opened = session.open(opening);
    if (const auto* refusal = std::get_if<conntrack::Refusal>(&opened)) {
        if (*refusal == conntrack::Refusal::exists && opening.from == opening.to) return;
        return drop(i, *refusal == conntrack::Refusal::table_full ? packet::Fate::conntrack_full
                                                                  : packet::Fate::nat_ports_full);
    }
    const Handle handle = handles_[i] = *std::get_if<Handle>(&opened);
    session.track(handle, datagrams_[i]);
    remember_verdict(session, i);
    take_translation(i, session[handle], conntrack::original);
    if (opening.from.protocol != icmp_of(opening.from.family())) round_.uncached |= bit_of(i);
}

}  // namespace sluice::datapath
