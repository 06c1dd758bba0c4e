#include "sluice/datapath/fragments/fragment_table.hpp"

#include <algorithm>

namespace sluice::datapath {
namespace {

using namespace std::chrono_literals;

constexpr cache::Time first_lasts = 30s, later_waits = 2s;

packet::FragmentPlace place_of(const ParsedPacket& fragment) {
    return eal::parse_ip_in(fragment.frame, fragment.summary.ip_offset, fragment.summary.key.family()).place;
}

/// With its interface, so that a fragment from elsewhere cannot borrow a verdict.
packet::FlowKey datagram_key(const ParsedPacket& fragment, const packet::FragmentPlace& place) {
    packet::FlowKey key = packet::datagram_of(fragment.summary.key, place.id);
    key.in = fragment.summary.key.in;
    return key;
}

}  // namespace

FragmentTable::FragmentTable() {
    waiting_.reserve(most_waiting);
}

void FragmentTable::remember(const ParsedPacket& fragment, const First& first, cache::Time now) {
    const packet::FragmentPlace place = place_of(fragment);
    const packet::FlowKey datagram = datagram_key(fragment, place);
    firsts_.insert(datagram, {first, now + first_lasts}).count(place);
    for (Waiting& each : waiting_) any_ready_ |= each.ready |= each.datagram == datagram;
}

const FragmentTable::First* FragmentTable::recall(const ParsedPacket& fragment, cache::Time now) {
    const packet::FragmentPlace place = place_of(fragment);
    auto* entry = firsts_.find(datagram_key(fragment, place));
    if (entry == nullptr || entry->value.expires < now) return nullptr;
    entry->count(place);
    return &entry->value.first;
}

void FragmentTable::wait(const ParsedPacket& fragment, cache::Time now) {
    waiting_.push_back({fragment, datagram_key(fragment, place_of(fragment)), now});
}

bool FragmentTable::move_ready_to(Burst& burst) {
    burst.begin({.origin = Burst::Origin::released});
    burst.count = 0;
    std::erase_if(waiting_, [&](const Waiting& each) {
        if (!each.ready || burst.count == burst_size) return false;
        burst.summaries[burst.count] = each.fragment.summary;
        burst.frames[burst.count++] = each.fragment.frame;
        return true;
    });
    return any_ready_ = burst.count != 0;
}

bool FragmentTable::oldest_is_overdue(cache::Time now) const {
    return now - waiting_.front().since > later_waits;
}

rte_mbuf* FragmentTable::take_oldest() {
    rte_mbuf* frame = oldest();
    waiting_.erase(waiting_.begin());
    return frame;
}

}  // namespace sluice::datapath
