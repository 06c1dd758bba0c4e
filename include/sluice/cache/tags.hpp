#pragma once

#include <algorithm>
#include <span>

#include "sluice/cache/flow_cache.hpp"
#include "sluice/cache/homes.hpp"
#include "sluice/cache/lanes.hpp"
#include "sluice/cache/line_array.hpp"

namespace sluice::cache {

/// An entry's position in the whole cache, and in any array of the same shape beside it.
using Slot = std::uint32_t;

/// A flow's set and tag.
struct Home {
    Slot first;         ///< The first Slot of the set.
    std::uint32_t tag;  ///< See Digest::stored_tag().
};

/// For each packet of a burst, the first Slot of its set that has its tag, or else an arbitrary Slot of that
/// set.
using Candidates = std::array<Slot, max_burst>;

/// The tags of a set-associative cache.
template <class Tag, unsigned Ways>
class Tags {
public:
    /// `entries` is a multiple of `ways`.
    Tags(std::size_t entries, unsigned ways) : sets_(entries / ways), ways_(ways), tags_(entries) {}

    [[nodiscard]] unsigned ways() const { return Ways == any_ways ? ways_ : Ways; }
    [[nodiscard]] std::uint32_t sets() const { return sets_; }
    [[nodiscard]] const Tag* at(Slot slot) const { return tags_.data() + slot; }
    void put(Slot slot, std::uint32_t tag) { tags_[slot] = tag; }

    static std::uint32_t tag_of(packet::FlowHash hash) { return Digest{hash}.stored_tag(8 * sizeof(Tag)); }
    [[nodiscard]] Home home(packet::FlowHash hash) const { return home(hash, sets_); }
    /// The Home in a cache of `sets` sets, of which this object holds only the first few.
    [[nodiscard]] Home home(packet::FlowHash hash, std::uint32_t sets) const {
        return {Digest{hash}.set(sets) * ways(), tag_of(hash)};
    }

    [[nodiscard]] Homes homes(std::span<const packet::Summary> packets) const {
        return {packets, {.sets = sets_, .ways = ways(), .tag_bits = 8 * sizeof(Tag)}};
    }

    /// The first way that has the tag and whose Slot `confirm` accepts, or ways().
    [[nodiscard]] Way match_if(Home home, auto confirm) const {
        Way way = match(home, 0);
        while (way != ways() && !confirm(home.first + way)) way = match(home, way + 1);
        return way;
    }

    /// Finds the candidates, and returns the rare packets whose tag is in more than one way.
    BurstMask match_burst(std::span<const packet::Summary> packets, Candidates& candidates) const {
        if constexpr (Ways == 32) {
            if (has_wide_vectors()) return match_burst_wide(packets, candidates);
            if (has_avx2()) return match_burst_avx2(packets, candidates);
        }
        return match_burst_sse(packets, candidates);
    }

    [[gnu::noinline]] BurstMask match_burst_sse(std::span<const packet::Summary> packets,
                                                Candidates& candidates) const {
        if constexpr (Ways != any_ways) {
            return match_masks<equal_lanes<Ways, Tag>>(packets, candidates);
        } else {
            BurstMask ambiguous = 0;
            for (std::size_t i = 0; i < packets.size(); ++i) {
                const Home where = home(packets[i].hash);
                const Way way = std::min(match(where, 0), ways() - 1);
                candidates[i] = where.first + way;
                ambiguous |= BurstMask{match(where, way + 1) != ways()} << i;
            }
            return ambiguous;
        }
    }

    [[gnu::noinline, SLUICE_AVX2]] BurstMask match_burst_avx2(std::span<const packet::Summary> packets,
                                                              Candidates& candidates) const {
        return match_masks<equal_32_lanes_avx2<Tag>>(packets, candidates);
    }

    [[gnu::noinline, SLUICE_WIDE_VECTORS]] BurstMask match_burst_wide(
        std::span<const packet::Summary> packets, Candidates& candidates) const {
        return match_masks<equal_32_lanes_wide<Tag>>(packets, candidates);
    }

private:
    [[nodiscard]] Way match(Home home, Way from) const {
        return find_lane<Ways>(at(home.first), ways(), static_cast<Tag>(home.tag), from);
    }

    template <auto EqualLanes>
    [[gnu::always_inline]] BurstMask match_masks(std::span<const packet::Summary> packets,
                                                 Candidates& candidates) const {
        const Homes all = homes(packets);
        BurstMask ambiguous = 0;
        const Tag* const tags = at(0);
#pragma GCC unroll 4
        for (std::size_t i = 0, count = packets.size(); i < count; ++i) {
            const std::size_t first = all.firsts[i];
            const std::uint32_t found = EqualLanes(tags + first, all.tags[i]);
            candidates[i] = first + std::countr_zero(found | 1U << (Ways - 1));
            if ((found & (found - 1)) != 0) [[unlikely]]
                ambiguous |= bit_of(i);
        }
        return ambiguous;
    }

    std::uint32_t sets_;
    unsigned ways_;
    LineArray<Tag> tags_;
};

}  // namespace sluice::cache
