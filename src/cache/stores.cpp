#include "sluice/cache/stores.hpp"

namespace sluice::cache {

Mirror::Mirror(std::size_t entries) : heads_(entries, Head{.key = {~0ULL, ~0ULL}}), tails_(entries) {}

BurstMask Mirror::confirm(const Tag* /*tags*/, std::span<const packet::Summary> packets,
                          const Candidates& slots, Result* __restrict results) const {
    BurstMask hits = 0;
    for (std::size_t i = packets.size(); i-- != 0;) {
        results[i] = heads_[slots[i]].result;
        hits = hits * 2 + holds(slots[i], packets[i].key);
    }
    return hits;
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
