#pragma once

#include <algorithm>
#include <span>
#include <vector>

#include "sluice/packet/parse.hpp"

namespace sluice::datapath {

/// Keeps a Value for each datagram of which some fragments have passed and others have not. It is set
/// associative, and a new datagram takes the place of the oldest in its set, so lost fragments need no timer.
/// Only the constructor allocates.
template <class Value>
class DatagramTable {
public:
    struct Entry {
        packet::FlowKey datagram;  ///< See packet::datagram_of().
        std::uint64_t serial = 0;  ///< It rises with each new entry, and is zero in a free one.
        std::uint32_t bytes_seen = 0;
        std::uint32_t length = 0;  ///< Zero until the last fragment has passed.
        Value value{};

        /// Counts a fragment. The last one frees the entry, since another datagram may come with the same id.
        /// `value` stays readable until the next insert().
        void count(const packet::FragmentPlace& place) {
            bytes_seen += place.length;
            if (place.last) length = place.offset + place.length;
            if (length != 0 && bytes_seen >= length) serial = 0;
        }
    };

    /// Null if there is none.
    Entry* find(const packet::FlowKey& datagram) {
        for (Entry& entry : set_of(datagram))
            if (entry.serial != 0 && entry.datagram == datagram) return &entry;
        return nullptr;
    }

    /// Starts the datagram afresh, if it has an entry already.
    Entry& insert(const packet::FlowKey& datagram, const Value& value) {
        Entry* entry = find(datagram);
        if (entry == nullptr) entry = &*std::ranges::min_element(set_of(datagram), {}, &Entry::serial);
        return *entry = {.datagram = datagram, .serial = ++inserted_, .value = value};
    }

private:
    static constexpr std::size_t sets = 512, ways = 8;

    /// The seed is fixed so that a replay repeats. Aiming at one set gains no more than flooding them all.
    std::span<Entry> set_of(const packet::FlowKey& datagram) {
        return {&entries_[packet::keyed_hash(datagram, 0) % sets * ways], ways};
    }

    std::vector<Entry> entries_ = std::vector<Entry>(sets * ways);
    std::uint64_t inserted_ = 0;
};

}  // namespace sluice::datapath
