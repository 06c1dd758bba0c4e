#pragma once

#include <algorithm>
#include <array>
#include <vector>

#include "sluice/packet/parse.hpp"

namespace sluice::datapath {

/// The parts of a datagram that have passed. A duplicate adds nothing.
class Coverage {
public:
    /// Returns whether the datagram is complete now. One that has had more than 15 gaps may never be.
    bool add(const packet::FragmentPlace& place) {
        Range joined{place.offset, static_cast<std::uint16_t>(place.offset + place.length)};
        if (place.last) length_ = joined.end;
        std::uint16_t kept = 0;
        for (std::uint16_t at = 0; at < count_; ++at) {
            const Range each = ranges_[at];
            if (each.end < joined.begin || joined.end < each.begin) {
                ranges_[kept++] = each;
            } else {
                joined = {std::min(each.begin, joined.begin), std::max(each.end, joined.end)};
            }
        }
        if (kept < ranges_.size()) ranges_[kept++] = joined;
        count_ = kept;
        return length_ != 0 && joined.begin == 0 && joined.end >= length_;
    }

private:
    struct Range {
        std::uint16_t begin, end;
    };

    std::array<Range, 16> ranges_{};  ///< No two of them touch.
    std::uint16_t count_ = 0;
    std::uint16_t length_ = 0;  ///< Zero until the last fragment has passed.
};

/// Keeps a Value for each datagram of which some fragments have passed and others have not. A datagram may
/// lie in either of two sets, so up to half of the `Slots` are used with next to no loss. When both sets are
/// full, a new datagram takes the place of the oldest, so lost fragments need no timer. Only the constructor
/// allocates.
template <class Value, std::size_t Slots>
class DatagramTable {
public:
    struct Entry {
        packet::FlowKey datagram;  ///< See packet::datagram_of().
        Coverage coverage;
        Value value{};
    };

    /// Null if there is none.
    Entry* find(const packet::FlowKey& datagram) {
        const std::uint64_t hash = hash_of(datagram);
        for (const std::size_t set : sets_of(hash))
            for (std::size_t at = set; at < set + ways; ++at)
                if (tags_[at].hash == hash && tags_[at].serial != 0 && entries_[at].datagram == datagram)
                    return &entries_[at];
        return nullptr;
    }

    /// Starts the datagram afresh, if it has an entry already.
    Entry& insert(const packet::FlowKey& datagram, const Value& value) {
        const std::uint64_t hash = hash_of(datagram);
        const Entry* known = find(datagram);
        const std::size_t at = known != nullptr ? position_of(*known) : victim_for(hash);
        tags_[at] = {.hash = hash, .serial = ++inserted_};
        return entries_[at] = {.datagram = datagram, .value = value};
    }

    /// Counts a fragment. The one that completes its datagram frees the entry, since another datagram may
    /// come with the same id. `value` stays readable until the next insert().
    void count(Entry& entry, const packet::FragmentPlace& place) {
        if (entry.coverage.add(place)) tags_[position_of(entry)] = {};
    }

private:
    static constexpr std::size_t ways = 8, sets = Slots / ways;

    struct Tag {
        std::uint64_t hash = 0;
        std::uint64_t serial = 0;  ///< It rises with each new entry, and is zero in a free slot.
    };

    /// The seed is fixed so that a replay repeats. Aiming at one set gains no more than flooding them all.
    static std::uint64_t hash_of(const packet::FlowKey& datagram) { return packet::keyed_hash(datagram, 0); }
    /// The first slot of each set.
    static std::array<std::size_t, 2> sets_of(std::uint64_t hash) {
        return {hash % sets * ways, (hash >> 32) % sets * ways};
    }
    [[nodiscard]] std::size_t position_of(const Entry& entry) const { return &entry - entries_.data(); }

    /// A free slot in the emptier set, or else the oldest of both sets.
    [[nodiscard]] std::size_t victim_for(std::uint64_t hash) const {
        const auto [first, second] = sets_of(hash);
        const auto room = [&](std::size_t set) {
            return std::ranges::count(&tags_[set], &tags_[set] + ways, 0U, &Tag::serial);
        };
        const auto oldest = [&](std::size_t set) {
            return std::ranges::min_element(&tags_[set], &tags_[set] + ways, {}, &Tag::serial);
        };
        const Tag *one = oldest(first), *other = oldest(second);
        const bool takes_other =
            one->serial == other->serial ? room(second) > room(first) : other->serial < one->serial;
        return (takes_other ? other : one) - tags_.data();
    }

    std::vector<Tag> tags_ = std::vector<Tag>(Slots);
    std::vector<Entry> entries_ = std::vector<Entry>(Slots);
    std::uint64_t inserted_ = 0;
};

}  // namespace sluice::datapath
