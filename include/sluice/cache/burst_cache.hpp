#pragma once

#include <type_traits>

#include "sluice/cache/stores.hpp"
#include "sluice/cache/table.hpp"

namespace sluice::cache {

/// The router's cache for one policy, store (Mirror or BareResults) and number of ways.
template <Policy P, class Store, unsigned Ways>
class BurstCache final : public FlowCache {
public:
    explicit BurstCache(const PolicySetup& setup) : table_(setup), store_(setup.entries) {}

    /// Whether a packet hits cannot be predicted, so no stage branches on it. Each is a short loop over the
    /// burst, in which the CPU overlaps many packets.
    BurstMask find(std::span<const packet::Summary> packets, Time now, Result* results) override {
        if (packets.empty()) return 0;
        Candidates slots;
        const BurstMask hits = match(packets, slots, results);
        tell_policy(hits, packets, slots, now);
        return first_packets(packets.size()) & ~hits;
    }

    [[gnu::flatten]] void fill(std::span<const packet::Summary> packets, Time now,
                               const Result* results) override {
        if constexpr (Ways == 32) {
            if (has_wide_vectors()) return fill_wide(packets, now, results);
            if (has_avx2()) return fill_avx2(packets, now, results);
        }
        for (const packet::Summary& packet : packets) offer(packet, now, *results++, true);
    }

    std::size_t evict(const FlowFilter& filter) override {
        std::size_t evicted = 0;
        for (Slot slot = 0, end = table_.tags().sets() * ways(); slot < end; ++slot) {
            if (*table_.tags().at(slot) == 0 || !store_.erase_if(slot, filter)) continue;
            table_.erase(slot);
            ++evicted;
        }
        return evicted;
    }

    [[nodiscard]] std::vector<ShadowCount> shadow_counts() const override { return {}; }

private:
    using Tag = typename Store::Tag;

    [[nodiscard]] unsigned ways() const { return table_.tags().ways(); }

    BurstMask match(std::span<const packet::Summary> packets, Candidates& slots, Result* results) const {
        if constexpr (std::is_same_v<Store, BareResults> && Ways != any_ways) {
            if constexpr (Ways == 32) {
                if (has_wide_vectors()) return match_tags_wide(packets, slots, results);
                if (has_avx2()) return match_tags_avx2(packets, slots, results);
            }
            return match_tags<equal_lanes<Ways, Tag>>(packets, slots, results);
        } else {
            const BurstMask ambiguous = table_.tags().match_burst(packets, slots);
            for_each_packet(ambiguous, [&](std::size_t i) { choose(packets[i], slots[i]); });
            return store_.confirm(table_.tags().at(0), packets, slots, results);
        }
    }

    /// The look-up of a cache that stores no keys. A tag occurs at most once in a set, and a matching tag is
    /// a hit.
    template <auto EqualLanes>
    [[gnu::always_inline]] BurstMask match_tags(std::span<const packet::Summary> packets, Candidates& slots,
                                                Result* __restrict results) const {
        const Homes homes = table_.tags().homes(packets);
        const Tag* tags = table_.tags().at(0);
        const Result* stored = store_.results();
#pragma GCC unroll 4
        for (std::size_t i = 0, count = packets.size(); i < count; ++i) {
            const std::size_t first = homes.firsts[i];
            slots[i] = first + std::countr_zero(EqualLanes(tags + first, homes.tags[i]) | 1U << (Ways - 1));
        }
        BurstMask hits = 0;
#pragma GCC unroll 4
        for (std::ptrdiff_t i = std::ssize(packets) - 1; i >= 0; --i) {
            results[i] = stored[slots[i]];
            append_is_zero(
                hits, (tags[slots[i]] ^ homes.tags[i]) | std::uint32_t{!BareResults::may_hit(packets[i])});
        }
        return hits;
    }

    [[gnu::noinline, SLUICE_WIDE_VECTORS]] BurstMask match_tags_wide(std::span<const packet::Summary> packets,
                                                                     Candidates& slots,
                                                                     Result* results) const {
        return match_tags<equal_32_lanes_wide<Tag>>(packets, slots, results);
    }

    [[gnu::noinline, SLUICE_AVX2]] BurstMask match_tags_avx2(std::span<const packet::Summary> packets,
                                                             Candidates& slots, Result* results) const {
        return match_tags<equal_32_lanes_avx2<Tag>>(packets, slots, results);
    }

    [[nodiscard]] Way way_of(Home home, const packet::FlowKey& key) const {
        return table_.tags().match_if(home, [&](Slot slot) { return store_.holds(slot, key); });
    }

    [[gnu::flatten, SLUICE_WIDE_VECTORS]] void fill_wide(std::span<const packet::Summary> packets, Time now,
                                                         const Result* results) {
        fill_with<equal_32_lanes_wide<Tag>>(packets, now, results);
    }

    [[gnu::flatten, SLUICE_AVX2]] void fill_avx2(std::span<const packet::Summary> packets, Time now,
                                                 const Result* results) {
        fill_with<equal_32_lanes_avx2<Tag>>(packets, now, results);
    }

    template <auto EqualLanes>
    void fill_with(std::span<const packet::Summary> packets, Time now, const Result* results) {
        for (const packet::Summary& packet : packets) {
            const Home home = table_.tags().home(packet.hash);
            offer(packet, now, *results++, EqualLanes(table_.tags().at(home.first), home.tag) != 0);
        }
    }

    void offer(const packet::Summary& packet, Time now, const Result& result, bool may_be_cached) {
        const Home home = table_.tags().home(packet.hash);
        if (const Way way = may_be_cached ? way_of(home, packet.key) : ways(); way != ways()) [[unlikely]]
            return store_.put(home.first + way, packet.key, result);
        table_.note_miss();
        if (const auto slot = table_.admit(home, Access::of(packet, now)))
            store_.put(*slot, packet.key, result);
    }

    /// Where several ways have the packet's tag, sets `slot` to the way that also has its key.
    void choose(const packet::Summary& packet, Slot& slot) const {
        const Home home = table_.tags().home(packet.hash);
        if (const Way way = way_of(home, packet.key); way != ways()) slot = home.first + way;
    }

    [[gnu::flatten]] void tell_policy(BurstMask hits, std::span<const packet::Summary> packets,
                                      const Candidates& slots, Time now) {
        for_each_packet(hits, [&](std::size_t i) {
            const Way way = slots[i] % ways();
            table_.hit(slots[i] - way, way, Access::of(packets[i], now));
        });
    }

    Table<P, Tag, Ways> table_;
    Store store_;
};

}  // namespace sluice::cache
