#include "sluice/datapath/fragment_table.hpp"

#include <algorithm>

namespace sluice::datapath {
namespace {

using namespace std::chrono_literals;

constexpr std::size_t datagram_count = 2048, datagram_ways = 4;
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

FragmentTable::FragmentTable() : entries_(datagram_count) {
    waiting_.reserve(most_waiting);
}

std::span<FragmentTable::Entry> FragmentTable::set_of(const packet::FlowKey& datagram) {
    return std::span{entries_}.subspan(
        packet::keyed_hash(datagram, 0) % (datagram_count / datagram_ways) * datagram_ways, datagram_ways);
}

void FragmentTable::remember(const ParsedPacket& fragment, const First& first, cache::Time now) {
    const packet::FragmentPlace place = place_of(fragment);
    const packet::FlowKey datagram = datagram_key(fragment, place);
    const std::span<Entry> set = set_of(datagram);
    auto entry = std::ranges::find(set, datagram, &Entry::datagram);
    if (entry == set.end()) entry = std::ranges::min_element(set, {}, &Entry::expires);
    *entry = {.datagram = datagram, .expires = now + first_lasts, .bytes_seen = place.length, .first = first};
    for (Waiting& each : waiting_) any_ready_ |= each.ready |= each.datagram == datagram;
}

const FragmentTable::First* FragmentTable::recall(const ParsedPacket& fragment, cache::Time now) {
    const packet::FragmentPlace place = place_of(fragment);
    const packet::FlowKey datagram = datagram_key(fragment, place);
    const std::span<Entry> set = set_of(datagram);
    const auto entry = std::ranges::find(set, datagram, &Entry::datagram);
    if (entry == set.end() || entry->expires < now) return nullptr;
    entry->bytes_seen += place.length;
    if (place.last) entry->length = place.offset + place.length;
    // Once it is complete, another datagram may come with the same id.
    if (entry->length != 0 && entry->bytes_seen >= entry->length) entry->expires = cache::Time::min();
    return &entry->first;
}

void FragmentTable::wait(const ParsedPacket& fragment, cache::Time now) {
    waiting_.push_back({fragment, datagram_key(fragment, place_of(fragment)), now});
}

bool FragmentTable::take_ready(Burst& burst) {
    if (!any_ready_) return false;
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
