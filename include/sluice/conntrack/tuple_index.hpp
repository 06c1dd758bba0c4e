#pragma once

#include <bit>

#include "sluice/arch/equal_lanes.hpp"
#include "sluice/arch/prefetch.hpp"
#include "sluice/conntrack/pool.hpp"

namespace sluice::conntrack {

/// One direction of one connection.
struct Leg {
    ConnectionId id{};
    Direction direction{};
};

/// Finds legs by the hash of their tuple. Any thread may insert, erase and search at once, with no lock,
/// which rte_hash offers only to readers. It holds no keys: the caller compares those.
class TupleIndex {
public:
    enum class Hash : std::uint64_t {};

    explicit TupleIndex(std::size_t legs) : buckets_(2 * legs / slots_in_bucket + longest_probe) {
        // The first few connections would touch every page.
        buckets_.populate(0, buckets_.size());
    }

    void prefetch(Hash hash) const { arch::prefetch(&buckets_[home(hash)]); }

    /// The first leg that may have this hash, and that `accept` returns true for.
    std::optional<Leg> find(Hash hash, auto accept) const {
        for (std::size_t at = home(hash), end = at + longest_probe; at < end; ++at) {
            for (unsigned left = buckets_[at].with_tag(tag_of(hash)); left != 0; left &= left - 1) {
                const std::uint32_t held = buckets_[at].slots[std::countr_zero(left)].load();
                if (held >> leg_bits != tag_of(hash)) continue;
                const Leg leg{ConnectionId{held % (1U << leg_bits) / 2}, static_cast<Direction>(held % 2)};
                if (accept(leg)) return leg;
            }
            if (buckets_[at].passed_by == 0) break;
        }
        return std::nullopt;
    }

    /// False if there is no room near its place, which a table that is half empty all but rules out.
    bool insert(Hash hash, Leg leg);
    void erase(Hash hash, Leg leg);

private:
    static constexpr unsigned leg_bits = 25;
    static constexpr std::size_t slots_in_bucket = 15, longest_probe = 8;

    struct alignas(64) Bucket {
        std::array<std::atomic<std::uint32_t>, slots_in_bucket> slots;  ///< A tag above a leg, or zero.
        std::atomic<std::uint32_t> passed_by;  ///< How many legs found it full, and lie further on.

        /// A bit for each slot that had the tag a moment ago. The caller reads those again, atomically.
        [[nodiscard]] unsigned with_tag(std::uint32_t tag) const {
            return arch::equal_tags<slots_in_bucket, leg_bits>(slots.data(), tag);
        }
    };

    [[nodiscard]] std::size_t home(Hash hash) const {
        return (static_cast<std::uint64_t>(hash) >> 32) * (buckets_.size() - longest_probe + 1) >> 32;
    }
    static std::uint32_t tag_of(Hash hash) {
        return std::max<std::uint32_t>(static_cast<std::uint32_t>(hash) >> leg_bits, 1);
    }
    static std::uint32_t slot_for(Hash hash, Leg leg) {
        return tag_of(hash) << leg_bits | static_cast<std::uint32_t>(leg.id) * 2 | leg.direction;
    }
    /// Changes the first slot that holds `from`, and returns how many buckets came before its own.
    std::optional<std::size_t> replace(Hash hash, std::uint32_t from, std::uint32_t to);

    os::ZeroedArray<Bucket> buckets_;
};

}  // namespace sluice::conntrack
