#pragma once

#include <array>
#include <atomic>
#include <chrono>
#include <optional>

#include "sluice/arch/prefetch.hpp"
#include "sluice/config/config.hpp"
#include "sluice/os/zeroed_array.hpp"

namespace sluice::rules {

using Time = std::chrono::nanoseconds;

/// A hash table from addresses or prefixes to the times at which they expire. Dynamic sets, limits for each
/// host and counts of connections are built on it.
///
/// Any thread may read and write it at once, and none waits for another. All memory is taken at the start. No
/// entry is ever evicted: an expired one is removed when a later insertion needs room. Two threads that
/// insert the same key at the same moment may each make an entry.
class HostTable {
public:
    /// An IPv4 prefix itself, or 63 bits of a secret hash of an IPv6 prefix.
    enum class Key : std::uint64_t {};
    /// An entry's position, below slots(). The entry stays there until it is removed.
    enum class Slot : std::uint32_t {};
    struct Entry {
        Slot slot;
        Time expiry;
    };

    /// `what` completes "not enough memory for". Throws OutOfMemory.
    HostTable(std::size_t max, const std::string& what);

    /// The key for the first `length` bits of one of a flow's addresses.
    [[nodiscard]] Key key_of(const packet::FlowKey& flow, config::Side side, unsigned length) const {
        if (flow.has(packet::FlowKey::ipv6)) [[unlikely]]
            return key_of({address_on(side, flow), static_cast<std::uint8_t>(length)});
        return ipv4_key(side == config::Side::src ? flow.src_head : flow.dst_head, length);
    }
    [[nodiscard]] Key key_of(const packet::FlowKey& flow, const config::PerHost& per) const {
        return key_of(flow, per.side, per.prefix[flow.has(packet::FlowKey::ipv6) ? 1 : 0]);
    }
    [[nodiscard]] Key key_of(const packet::Prefix& prefix) const;
    /// The reverse of key_of(). Nothing for an IPv6 prefix.
    static std::optional<packet::Prefix> ipv4_prefix(Key key);

    void prefetch(Key key) const {
        const std::size_t home = place_of(key).home;
        arch::prefetch(&tags_[home]);
        arch::prefetch(&cells_[home * bucket_stride]);
    }

    /// The first entry with that key that expires later than `after`. By default it may have expired.
    [[nodiscard]] std::optional<Entry> find(Key key, Time after = {}) const {
        const auto [home, tag] = place_of(key);
        for (std::size_t bucket = home;; ++bucket) {
            const std::uint64_t tags = tags_[bucket].load(std::memory_order_acquire);
            for (std::uint64_t left = bytes_equal(tags, tag); left != 0; left &= left - 1) {
                const std::size_t at = bucket * bucket_stride + std::countr_zero(left) / 8;
                const Time expiry = cells_[at].expiry;
                if (expiry > after && cells_[at].key.load(std::memory_order_relaxed) == key)
                    return Entry{static_cast<Slot>(at), expiry};
            }
            if (tags < one_overflow || bucket == home + max_probes - 1) [[likely]]
                return std::nullopt;
        }
    }
    /// The entry in a slot. Its expiry is zero if the slot is empty.
    [[nodiscard]] Entry entry_at(Slot slot) const { return {slot, cell(slot).expiry}; }
    [[nodiscard]] Key key_at(Slot slot) const { return cell(slot).key; }

    /// Gives an entry a new expiry, above zero. It fails if another thread has changed the entry meanwhile.
    bool update(Entry entry, Time expiry) {
        return cell(entry.slot).expiry.compare_exchange_strong(entry.expiry, expiry);
    }
    /// The same without a locked instruction, for a table that no other thread writes.
    void overwrite(Slot slot, Time expiry) { cell(slot).expiry.store(expiry, std::memory_order_relaxed); }
    /// Removes an entry, unless another thread has changed it meanwhile.
    bool erase(Entry entry);

    /// Takes a slot for a new entry, which publish() then makes visible. Nothing if the table is full.
    std::optional<Slot> reserve(Key key, Time now);
    void publish(Slot slot, Time expiry) { cell(slot).expiry = expiry; }
    /// Removes every entry that has expired by `now`.
    void sweep(Time now);

    [[nodiscard]] std::size_t slots() const { return cells_.size(); }
    /// How many entries there are, counting the expired ones that have not been removed yet.
    [[nodiscard]] std::size_t size() const { return size_; }

private:
    struct Cell {
        std::atomic<Key> key;
        std::atomic<Time> expiry;
    };
    struct Place {
        std::size_t home;
        std::uint64_t tag;
    };

    static constexpr std::size_t bucket_stride = 8, slots_in_bucket = 7, max_probes = 32;
    static constexpr std::uint64_t low_bits = 0x01'0101'0101'0101, one_overflow = std::uint64_t{1} << 56;

    static Key ipv4_key(std::uint32_t address_be, unsigned length) {
        const auto mask = static_cast<std::uint32_t>(~std::uint64_t{0} << (32 - length));
        return Key{std::uint64_t{length} << 32 | (address_be & __builtin_bswap32(mask))};
    }
    /// The top bit of each of the seven low bytes that equals `value`. Only the lowest such bit is certain.
    static std::uint64_t bytes_equal(std::uint64_t word, std::uint64_t value) {
        word ^= value * low_bits;
        return (word - low_bits) & ~word & low_bits << 7;
    }
    [[nodiscard]] Place place_of(Key key) const {
        std::uint64_t hash = (static_cast<std::uint64_t>(key) ^ seed_) * 0x9e3779b97f4a7c15;
        hash = (hash ^ hash >> 32) * 0xd6e8feb86659fd93;
        return {(hash >> 32) * homes_ >> 32, (hash >> 24 & 0x7f) | 0x80};
    }
    [[nodiscard]] Cell& cell(Slot slot) const { return cells_[static_cast<std::size_t>(slot)]; }
    void sweep_bucket(std::size_t bucket, Time now);

    const std::size_t max_;
    const std::size_t homes_;
    const std::uint64_t seed_;
    /// A word for each bucket, so that a search for an absent key reads little memory. Each of the seven low
    /// bytes is the tag of a slot, or zero. The top byte counts the entries that found the bucket full.
    os::ZeroedArray<std::atomic<std::uint64_t>> tags_;
    os::ZeroedArray<Cell> cells_;
    alignas(64) std::atomic<std::size_t> size_ = 0;
    std::atomic<std::size_t> sweep_hand_ = 0;
};

}  // namespace sluice::rules
