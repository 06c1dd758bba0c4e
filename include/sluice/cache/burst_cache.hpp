#pragma once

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
        Candidates slots;
        const BurstMask ambiguous = table_.tags().match_burst(packets, slots);
        for_each_packet(ambiguous, [&](std::size_t i) { choose(packets[i], slots[i]); });
        const BurstMask hits = store_.confirm(table_.tags().at(0), packets, slots, results);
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

    [[nodiscard]] std::vector<ShadowCount> shadow_counts() const override { return {}; }

private:
    [[nodiscard]] unsigned ways() const { return table_.tags().ways(); }

    [[nodiscard]] Way way_of(Home home, const packet::FlowKey& key) const {
        return table_.tags().match_if(home, [&](Slot slot) { return store_.holds(slot, key); });
    }

    [[gnu::flatten, SLUICE_WIDE_VECTORS]] void fill_wide(std::span<const packet::Summary> packets, Time now,
                                                         const Result* results) {
        fill_with<equal_32_lanes_wide<typename Store::Tag>>(packets, now, results);
    }

    [[gnu::flatten, gnu::target("avx2")]] void fill_avx2(std::span<const packet::Summary> packets, Time now,
                                                         const Result* results) {
        fill_with<equal_32_lanes_avx2<typename Store::Tag>>(packets, now, results);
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

    /// Among several ways with the packet's tag.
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

    Table<P, typename Store::Tag, Ways> table_;
    Store store_;
};

}  // namespace sluice::cache
