#include "sluice/cache/stores.hpp"

namespace sluice::cache {

Mirror::Mirror(std::size_t entries) : heads_(entries, empty_head), tails_(entries) {}

BurstMask Mirror::confirm(const Tag* /*tags*/, std::span<const packet::Summary> packets,
                          const Candidates& slots, Result* __restrict results) const {
    BurstMask hits = 0;
#pragma GCC unroll 4
    for (std::ptrdiff_t i = std::ssize(packets) - 1; i >= 0; --i) {
        results[i] = heads_[slots[i]].result;
        arch::append_is_zero(hits, difference(slots[i], packets[i].key));
    }
    return hits;
}

bool Mirror::erase_if(Slot slot, const FlowFilter& filter) {
    packet::FlowKey key;
    auto* bytes = reinterpret_cast<char*>(&key);
    packet::store(bytes, heads_[slot].key);
    if (key.has(packet::FlowKey::ipv6)) packet::store(bytes + packet::FlowKey::head_bytes, tails_[slot]);
    if (!filter.matches(key)) return false;
    heads_[slot] = empty_head;
    return true;
}

BurstMask BareResults::confirm(const Tag* tags, std::span<const packet::Summary> packets,
                               const Candidates& slots, Result* __restrict results) const {
    BurstMask hits = 0;
    for (std::size_t i = packets.size(); i-- != 0;) {
        const bool same_tag = tags[slots[i]] == Tags<Tag, any_ways>::tag_of(packets[i].hash);
        results[i] = results_[slots[i]];
        hits = hits * 2 + (same_tag & may_hit(packets[i]));
    }
    return hits;
}

}  // namespace sluice::cache
