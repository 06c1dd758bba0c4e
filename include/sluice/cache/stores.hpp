#pragma once

#include "sluice/cache/flow_cache.hpp"
#include "sluice/cache/table.hpp"

/// What the router keeps beside a Table, by Slot: the part that says whether a matching tag is a hit.
namespace sluice::cache {

/// Full keys and results, so that a hit is never wrong. The tails of IPv6 keys lie apart, where IPv4
/// traffic never brings them into the CPU's caches.
class Mirror {
public:
    using Tag = std::uint16_t;
    static constexpr bool verified = true;
    static constexpr std::size_t head_bytes = packet::FlowKey::head_bytes + sizeof(Result);
    static constexpr std::size_t tail_bytes = sizeof(packet::FlowKey) - packet::FlowKey::head_bytes;

    explicit Mirror(std::size_t entries) : heads_(entries), tails_(entries) {}

    /// Enough for an IPv4 key. The Slot must be in use, or the answer means nothing.
    [[nodiscard]] bool head_matches(Slot slot, const packet::FlowKey& key) const {
        const __m128i difference = _mm_xor_si128(load_vector(&heads_[slot].key), load_vector(&key));
        return _mm_testz_si128(difference, difference) != 0;
    }

    [[nodiscard]] bool holds(Slot slot, const packet::FlowKey& key) const {
        return head_matches(slot, key) &&
               (!key.has(packet::FlowKey::ipv6) || std::memcmp(&tails_[slot], tail(key), tail_bytes) == 0);
    }

    [[nodiscard]] Result result(Slot slot) const { return heads_[slot].result; }

    void put(Slot slot, const packet::FlowKey& key, Result result) {
        store_vector(&heads_[slot].key, load_vector(&key));
        heads_[slot].result = result;
        if (key.has(packet::FlowKey::ipv6)) std::memcpy(&tails_[slot], tail(key), tail_bytes);
    }

private:
    struct Head {
        std::array<std::uint64_t, 2> key;
        Result result;
    };
    using Tail = std::array<std::uint64_t, 3>;
    static_assert(sizeof(Head) == head_bytes && sizeof(Tail) == tail_bytes);

    static const char* tail(const packet::FlowKey& key) {
        return reinterpret_cast<const char*>(&key) + packet::FlowKey::head_bytes;
    }

    LineArray<Head> heads_;
    LineArray<Tail> tails_;
};

/// Results alone: a long tag decides, and now and then is wrong.
class BareResults {
public:
    using Tag = std::uint32_t;
    static constexpr bool verified = false;

    explicit BareResults(std::size_t entries) : results_(entries) {}

    [[nodiscard]] static bool holds(Slot /*slot*/, const packet::FlowKey& /*key*/) { return true; }
    [[nodiscard]] Result result(Slot slot) const { return results_[slot]; }
    void put(Slot slot, const packet::FlowKey& /*key*/, Result result) { results_[slot] = result; }

private:
    LineArray<Result> results_;
};

}  // namespace sluice::cache
