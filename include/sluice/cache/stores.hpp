#pragma once

#include "sluice/arch/vector128.hpp"
#include "sluice/cache/tags.hpp"

/// A store holds the router's data for each Slot of a Table, and decides whether a matching tag is a hit. Its
/// confirm() copies each candidate's result, and returns the mask of the packets that hit.
namespace sluice::cache {

/// Full keys and results, so that a hit is never wrong. The tails of IPv6 keys are in a separate array, where
/// IPv4 traffic never brings them into the CPU's caches.
class Mirror {
public:
    using Tag = std::uint16_t;
    static constexpr std::size_t head_bytes = packet::FlowKey::head_bytes + sizeof(Result);
    static constexpr std::size_t tail_bytes = sizeof(packet::FlowKey) - packet::FlowKey::head_bytes;

    explicit Mirror(std::size_t entries);

    BurstMask confirm(const Tag* tags, std::span<const packet::Summary> packets, const Candidates& slots,
                      Result* results) const;

    /// Whether `slot` holds `key`. An empty Slot never matches, because its head has flags that no key has.
    [[nodiscard]] bool holds(Slot slot, const packet::FlowKey& key) const {
        return arch::is_zero(difference(slot, key));
    }

    void put(Slot slot, const packet::FlowKey& key, Result result) {
        store_vector(&heads_[slot].key, load_vector(&key));
        heads_[slot].result = result;
        if (key.has(packet::FlowKey::ipv6)) std::memcpy(&tails_[slot], tail(key), tail_bytes);
    }

    bool erase_if(Slot slot, const FlowFilter& filter);

private:
    struct Head {
        std::array<std::uint64_t, 2> key;
        Result result;
    };
    static constexpr Head empty_head{.key = {~0ULL, ~0ULL}};
    using Tail = std::array<std::uint64_t, 3>;
    static_assert(sizeof(Head) == head_bytes && sizeof(Tail) == tail_bytes);

    static arch::Vector128 differ(const void* one, const void* other) {
        return load_vector(one) ^ load_vector(other);
    }

    /// Zero if the Slot holds the key.
    [[nodiscard]] arch::Vector128 difference(Slot slot, const packet::FlowKey& key) const {
        arch::Vector128 bits = differ(&heads_[slot].key, &key);
        if (key.has(packet::FlowKey::ipv6)) [[unlikely]] {
            const auto* held = reinterpret_cast<const char*>(&tails_[slot]);
            bits |= differ(held, tail(key)) | differ(held + 8, tail(key) + 8);
        }
        return bits;
    }

    static const char* tail(const packet::FlowKey& key) {
        return reinterpret_cast<const char*>(&key) + packet::FlowKey::head_bytes;
    }

    LineArray<Head> heads_;
    LineArray<Tail> tails_;
};

/// Results without keys: a long tag decides, so false hits are possible.
class BareResults {
public:
    using Tag = std::uint32_t;

    explicit BareResults(std::size_t entries) : results_(entries) {}

    BurstMask confirm(const Tag* tags, std::span<const packet::Summary> packets, const Candidates& slots,
                      Result* results) const;

    /// A SYN is always classified, so that no connection starts on a false hit.
    static bool may_hit(const packet::Summary& packet) { return (packet.tcp_flags & packet::tcp_syn) == 0; }
    [[nodiscard]] const Result* results() const { return results_.data(); }

    [[nodiscard]] static bool holds(Slot /*slot*/, const packet::FlowKey& /*key*/) { return true; }
    void put(Slot slot, const packet::FlowKey& /*key*/, Result result) { results_[slot] = result; }
    static bool erase_if(Slot /*slot*/, const FlowFilter& /*filter*/) { return true; }

private:
    LineArray<Result> results_;
};

}  // namespace sluice::cache
