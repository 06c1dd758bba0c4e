#pragma once

#include <atomic>
#include <limits>
#include <optional>

#include "sluice/os/zeroed_array.hpp"
#include "sluice/route/prefix_table.hpp"

namespace sluice::route {

/// A multibit trie: 24 bits of an address choose an entry of the root, and each later byte one in a group of
/// 256. For IPv4 that is DIR-24-8 (Gupta, Lin and McKeown, 1998).
///
/// One thread may change it while others look up. An address goes straight from its old value to its new one,
/// since a group is filled before it is linked, and is reused only after reclaim(), and since a look-up
/// starts again if the default changed meanwhile. DPDK 22.11's rte_fib gives wrong answers under the same
/// load.
template <class Entry>
class Trie final : public PrefixTable {
public:
    /// Values, and the number of groups, must stay below this.
    static constexpr std::size_t limit = std::numeric_limits<Entry>::max() / 2;

    /// Memory is taken as it is used. Any address has the value 0.
    Trie(packet::Family family, std::size_t most_groups);

    void find(std::span<const packet::Summary> packets, std::uint32_t* values) const override;

    /// Sets the value of addresses that have none of their own.
    void set_default(std::uint32_t value) {
        const Default before = default_.load(std::memory_order_relaxed);
        default_.store({leaf_of(value), before.version + 1}, std::memory_order_release);
    }
    /// Throws OutOfMemory, with some of the range assigned.
    void assign(BitRange range, std::optional<std::uint32_t> value);
    /// Call once no reader can still be in a look-up that began before the last assign().
    void reclaim();

    [[nodiscard]] std::size_t groups_in_use() const { return groups_made_ - free_.size(); }

private:
    static constexpr std::size_t root_size = 1 << 24, group_size = 256;

    struct alignas(8) Default {
        std::uint32_t leaf;
        std::uint32_t version;  ///< Counts the changes, so that a reader also notices one that was undone.
    };
    static_assert(std::atomic<Default>::is_always_lock_free);

    // An odd entry links to a group. Zero stands for the default.
    static Entry leaf_of(std::uint32_t value) { return (value + 1) * 2; }
    static std::uint32_t value_of(std::uint32_t leaf, std::uint32_t fallback) {
        return (leaf != 0 ? leaf : fallback) / 2 - 1;
    }
    static std::uint32_t root_index(const packet::FlowKey& key) {
        return packet::load_be32(&key.dst_head) >> 8;
    }
    static bool is_link(std::uint32_t entry) { return entry % 2 != 0; }
    [[nodiscard]] std::span<std::atomic<Entry>> group(std::uint32_t link) const {
        return {&entries_[root_size + link / 2 * group_size], group_size};
    }

    /// `fallback` is the default's leaf.
    void find_ipv4(std::span<const packet::Summary> packets, std::uint32_t fallback,
                   std::uint32_t* values) const;
    [[gnu::noinline]] void find_ipv6(std::span<const packet::Summary> packets, std::uint32_t fallback,
                                     std::uint32_t* values) const;

    /// Each of `level` stands for the `shift` lowest bits of an address.
    void assign_in(std::span<std::atomic<Entry>> level, unsigned shift, BitRange range, Entry leaf);
    void assign_below(std::atomic<Entry>& entry, unsigned shift, BitRange range, Entry leaf);
    void replace(std::atomic<Entry>& entry, Entry leaf);
    void retire(Entry link);
    Entry make_group(Entry leaf);

    packet::Family family_;
    os::ZeroedArray<std::atomic<Entry>> entries_;
    std::atomic<Default> default_ = Default{leaf_of(0), 0};
    alignas(64) std::size_t groups_made_ = 0;
    std::vector<Entry> retired_, free_;
};

extern template class Trie<std::uint16_t>;
extern template class Trie<std::uint32_t>;

}  // namespace sluice::route
