#include "sluice/route/changes.hpp"

#include <algorithm>

namespace sluice::route {

Changes Changes::all() {
    Changes changes;
    changes.ranges_.fill({BitPrefix{}.range()});
    return changes;
}

void Changes::finish() {
    for (std::vector<BitRange>& ranges : ranges_) {
        std::ranges::sort(ranges, {}, &BitRange::first);
        std::size_t kept = 0;
        for (const BitRange range : ranges) {
            if (kept != 0 && range.first <= ranges[kept - 1].last) {
                ranges[kept - 1].last = std::max(ranges[kept - 1].last, range.last);
            } else {
                ranges[kept++] = range;
            }
        }
        ranges.resize(kept);
    }
}

bool Changes::matches(const packet::FlowKey& key) const {
    std::span<const BitRange> left = ranges(key.family());
    if (left.empty()) return false;
    const AddressBits dst = key.has(packet::FlowKey::ipv6)
                                ? bits_of(key.dst())
                                : AddressBits{packet::load_be32(&key.dst_head)} << 96;
    // Without branches, since a cache's flows come in no order.
    while (left.size() > 1) {
        const std::size_t half = left.size() / 2;
        left = left.subspan(half * (left[half].first <= dst), left.size() - half);
    }
    return dst - left[0].first <= left[0].last - left[0].first;
}

}  // namespace sluice::route
