#pragma once

#include <bit>

#include "sluice/arch/equal_lanes.hpp"
#include "sluice/arch/prefetch.hpp"
#include "sluice/conntrack/pool.hpp"

namespace sluice::conntrack {

/// Refers to one of a connection's two tuples.
struct TupleRef {
    ConnectionId id{};
    Direction direction{};
};

/// A hash table from tuples to connections. Any thread may insert, erase and search at the same time without
/// a lock, which rte_hash offers only to readers. It stores tags and no keys, so the caller compares the
/// tuples.
class TupleIndex {
public:
    enum class Hash : std::uint64_t {};

    explicit TupleIndex(std::size_t entries) : buckets_(2 * entries / slots_in_bucket + max_probes) {
        // Fault in all pages now, or the first few connections would make workers wait for them.
        buckets_.populate(0, buckets_.size());
    }

    void prefetch(Hash hash) const { arch::prefetch(&buckets_[home(hash)]); }

    /// The first entry whose tag matches the hash, and for which `accept` returns true.
    std::optional<TupleRef> find(Hash hash, auto accept) const {
        for (std::size_t at = home(hash), end = at + max_probes; at < end; ++at) {
            for (unsigned left = buckets_[at].with_tag(tag_of(hash)); left != 0; left &= left - 1) {
                const std::uint32_t held = buckets_[at].slots[std::countr_zero(left)].load();
                if (held >> ref_bits != tag_of(hash)) continue;
                const TupleRef ref{ConnectionId{held % (1U << ref_bits) / 2},
                                   static_cast<Direction>(held % 2)};
                if (accept(ref)) return ref;
            }
            if (buckets_[at].overflow_count == 0) break;
        }
        return std::nullopt;
    }

    /// Returns false if all buckets that it may probe are full. That is very rare, since the table is at most
    /// half full.
    bool insert(Hash hash, TupleRef ref);
    void erase(Hash hash, TupleRef ref);

private:
    static constexpr unsigned ref_bits = 25;
    static constexpr std::size_t slots_in_bucket = 15, max_probes = 8;

    struct alignas(64) Bucket {
        std::array<std::atomic<std::uint32_t>, slots_in_bucket>
            slots;                                  ///< A tag above a packed TupleRef, or zero.
        std::atomic<std::uint32_t> overflow_count;  ///< How many entries found it full, and lie further on.

        /// A bit for each slot that had the tag a moment ago. The caller reads those again, atomically.
        [[nodiscard]] unsigned with_tag(std::uint32_t tag) const {
            return arch::equal_tags<slots_in_bucket, ref_bits>(slots.data(), tag);
        }
    };

    [[nodiscard]] std::size_t home(Hash hash) const {
        return (static_cast<std::uint64_t>(hash) >> 32) * (buckets_.size() - max_probes + 1) >> 32;
    }
    static std::uint32_t tag_of(Hash hash) {
        return std::max<std::uint32_t>(static_cast<std::uint32_t>(hash) >> ref_bits, 1);
    }
    static std::uint32_t slot_for(Hash hash, TupleRef ref) {
        return tag_of(hash) << ref_bits | static_cast<std::uint32_t>(ref.id) * 2 | ref.direction;
    }
    /// Changes the first slot that holds `from` to `to`. Returns how far its bucket is from the home bucket.
    std::optional<std::size_t> replace(Hash hash, std::uint32_t from, std::uint32_t to);

    os::ZeroedArray<Bucket> buckets_;
};

}  // namespace sluice::conntrack
