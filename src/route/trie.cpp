#include "sluice/route/trie.hpp"

#include <algorithm>
#include <utility>

namespace sluice::route {

template <class Entry>
Trie<Entry>::Trie(packet::Family family, std::size_t most_groups)
    : family_(family), entries_(root_size + most_groups * group_size) {
    os::require_memory(root_size * sizeof(Entry), "the routes");
}

// An empty entry and a default that were read at different times can give an answer that was never true. For
// example, the writer may add a default and then withdraw a longer prefix between the two reads.
template <class Entry>
void Trie<Entry>::find(std::span<const packet::Summary> packets, std::uint32_t* values) const {
    Default before{};
    do {
        before = default_.load(std::memory_order_acquire);
        family_ == packet::Family::ipv4 ? find_ipv4(packets, before.leaf, values)
                                        : find_ipv6(packets, before.leaf, values);
    } while (default_.load(std::memory_order_acquire).version != before.version);
}

// This goes a level at a time over the whole burst, so that the CPU waits for many entries at once.
template <class Entry>
inline void Trie<Entry>::find_ipv4(std::span<const packet::Summary> packets, std::uint32_t fallback,
                                   std::uint32_t* values) const {
    const std::atomic<Entry>* const root = entries_.data();
    for (std::size_t i = 0; i < packets.size(); ++i)
        __builtin_prefetch(root + (values[i] = root_index(packets[i].key)));
    for (std::size_t i = 0; i < packets.size(); ++i) {
        std::uint32_t entry = root[values[i]].load(std::memory_order_acquire);
        if (is_link(entry)) [[unlikely]]
            entry = group(entry)[packets[i].key.dst_head >> 24].load(std::memory_order_acquire);
        values[i] = value_of(entry, fallback);
    }
}

template <class Entry>
void Trie<Entry>::find_ipv6(std::span<const packet::Summary> packets, std::uint32_t fallback,
                            std::uint32_t* values) const {
    const cache::BurstMask all = ipv6_packets(packets);
    cache::BurstMask deeper = 0;
    const auto note = [&](std::size_t i, Entry entry) {
        values[i] = entry;
        deeper |= cache::BurstMask{is_link(entry)} << i;
    };
    cache::for_each_packet(all, [&](std::size_t i) {
        note(i, entries_[root_index(packets[i].key)].load(std::memory_order_acquire));
    });
    for (std::size_t byte = offsetof(packet::FlowKey, dst_head) + 3; deeper != 0;) {
        cache::for_each_packet(std::exchange(deeper, 0), [&](std::size_t i) {
            const auto* key = reinterpret_cast<const std::uint8_t*>(&packets[i].key);
            note(i, group(values[i])[key[byte]].load(std::memory_order_acquire));
        });
        byte = std::max(byte + 1, offsetof(packet::FlowKey, dst_tail));
    }
    cache::for_each_packet(all, [&](std::size_t i) { values[i] = value_of(values[i], fallback); });
}

template <class Entry>
void Trie<Entry>::assign(BitRange range, std::optional<std::uint32_t> value) {
    assign_in({entries_.data(), root_size}, 128 - 24, range, value ? leaf_of(*value) : 0);
}

// NOLINTBEGIN(misc-no-recursion): an address has 14 levels at most
template <class Entry>
void Trie<Entry>::assign_in(std::span<std::atomic<Entry>> level, unsigned shift, BitRange range, Entry leaf) {
    const AddressBits below = host_mask(128 - shift);
    const std::size_t low = range.first >> shift, high = range.last >> shift;
    for (std::size_t i = low; i <= high; ++i) {
        const BitRange part{i == low ? range.first & below : 0, i == high ? range.last & below : below};
        if (part.first == 0 && part.last == below) {
            replace(level[i], leaf);
        } else {
            assign_below(level[i], shift - 8, part, leaf);
        }
    }
}

template <class Entry>
void Trie<Entry>::assign_below(std::atomic<Entry>& entry, unsigned shift, BitRange range, Entry leaf) {
    if (entry == leaf) return;
    if (!is_link(entry)) entry.store(make_group(entry), std::memory_order_release);
    assign_in(group(entry), shift, range, leaf);
    if (std::ranges::all_of(group(entry), [leaf](Entry each) { return each == leaf; })) replace(entry, leaf);
}

template <class Entry>
void Trie<Entry>::replace(std::atomic<Entry>& entry, Entry leaf) {
    const Entry old = entry.load(std::memory_order_relaxed);
    entry.store(leaf, std::memory_order_release);
    if (is_link(old)) retire(old);
}

template <class Entry>
void Trie<Entry>::retire(Entry link) {
    retired_.push_back(link);
    for (const Entry each : group(link))
        if (is_link(each)) retire(each);
}
// NOLINTEND(misc-no-recursion)

template <class Entry>
void Trie<Entry>::reclaim() {
    free_.insert(free_.end(), retired_.begin(), retired_.end());
    retired_.clear();
}

template <class Entry>
Entry Trie<Entry>::make_group(Entry leaf) {
    if (free_.empty()) {
        constexpr std::size_t step = 16384;
        if (root_size + groups_made_ * group_size == entries_.size()) throw os::OutOfMemory("the routes");
        if (groups_made_ % step == 0) os::require_memory(step * group_size * sizeof(Entry), "the routes");
        free_.push_back(groups_made_ * 2 + 1);
        ++groups_made_;
    }
    const Entry link = free_.back();
    free_.pop_back();
    for (std::atomic<Entry>& entry : group(link)) entry.store(leaf, std::memory_order_relaxed);
    return link;
}

template class Trie<std::uint16_t>;
template class Trie<std::uint32_t>;

std::unique_ptr<const PrefixTable> make_trie(packet::Family family, std::span<const PrefixValue> sorted) {
    std::size_t groups = 0, highest = 0;
    for (const auto& [prefix, value] : sorted) {
        groups += std::max((prefix.length + 7) / 8, 3) - 3;
        highest = std::max<std::size_t>(highest, value);
    }
    const auto filled = [&](auto trie) {
        trie->set_default(sorted.front().value);
        for (const auto& [prefix, value] : sorted.subspan(1)) trie->assign(prefix.range(), value);
        return trie;
    };
    if (std::max(groups, highest) < Trie<std::uint16_t>::limit)
        return filled(std::make_unique<Trie<std::uint16_t>>(family, groups));
    return filled(std::make_unique<Trie<std::uint32_t>>(family, groups));
}

}  // namespace sluice::route
