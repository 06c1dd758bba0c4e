#pragma once

#include <array>

#include "sluice/cache/stores.hpp"

namespace sluice::cache {

/// The router's cache for one policy, store (Mirror or BareResults) and number of ways.
template <Policy P, class Store, unsigned Ways>
class BurstCache final : public FlowCache {
public:
    explicit BurstCache(const PolicySetup& setup) : table_(setup), store_(setup.entries) {}

    /// Whether a packet hits cannot be predicted, so nothing branches on it: the first stage reads a result
    /// for every packet, and the second tells the policy of the hits among them.
    [[gnu::flatten]] BurstMask find(std::span<const packet::Summary> packets, Time now,
                                    Result* results) override {
        if (packets.empty()) return 0;
        std::array<Slot, max_burst> slots;
        BurstMask hits = 0;
        for (std::size_t i = packets.size(); i-- != 0;) {
            const Probe found = probe(packets[i]);
            slots[i] = found.slot;
            results[i] = store_.result(found.slot);
            hits = hits * 2 + found.hit;
        }
        for (BurstMask left = hits; left != 0; left &= left - 1) {
            const unsigned i = std::countr_zero(left);
            const Way way = slots[i] % table_.ways();
            table_.hit(slots[i] - way, way, Access::of(packets[i], now));
        }
        return ~hits & ~BurstMask{0} >> (max_burst - packets.size());
    }

    [[gnu::flatten]] void fill(std::span<const packet::Summary> packets, Time now,
                               const Result* results) override {
        for (const packet::Summary& packet : packets) {
            const Result result = *results++;
            const Home home = table_.home(packet.hash);
            if (const Way way = confirmed_way(home, packet.key); way != table_.ways()) [[unlikely]] {
                store_.put(home.first + way, packet.key, result);
            } else if (const auto slot = table_.admit(home, Access::of(packet, now))) {
                store_.put(*slot, packet.key, result);
            }
        }
    }

    [[nodiscard]] std::vector<ShadowCount> shadow_counts() const override { return {}; }

private:
    using Tags = Table<P, typename Store::Tag, Ways>;
    using Home = typename Tags::Home;

    struct Probe {
        Slot slot;  ///< For a miss, some Slot that is safe to read.
        bool hit;
    };

    [[nodiscard]] Probe at(Home home, Way way) const {
        const bool found = way != table_.ways();
        return {home.first + (Ways != any_ways ? way & (Ways - 1) : way * found), found};
    }

    [[nodiscard]] Way confirmed_way(Home home, const packet::FlowKey& key) const {
        return table_.match_if(home, [&](Slot slot) { return store_.holds(slot, key); });
    }

    [[nodiscard]] Probe probe(const packet::Summary& packet) const {
        const Home home = table_.home(packet.hash);
        Probe first = at(home, table_.match(home));
        if constexpr (Store::verified) {
            // Rarely, the tag is another flow's. That and IPv6 take the long way.
            const bool other_flow = first.hit > store_.head_matches(first.slot, packet.key);
            if (other_flow | packet.key.has(packet::FlowKey::ipv6)) [[unlikely]]
                return at(home, confirmed_way(home, packet.key));
        } else {
            first.hit &= (packet.tcp_flags & packet::tcp_syn) == 0;
        }
        return first;
    }

    Tags table_;
    Store store_;
};

}  // namespace sluice::cache
