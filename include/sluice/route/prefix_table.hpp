#pragma once

#include <memory>
#include <span>
#include <vector>

#include "sluice/cache/burst_mask.hpp"
#include "sluice/os/memory.hpp"
#include "sluice/packet/parse.hpp"
#include "sluice/route/bit_prefix.hpp"

namespace sluice::route {

inline cache::BurstMask ipv6_packets(std::span<const packet::Summary> packets) {
    std::uint8_t in_any = 0;
#pragma GCC unroll 4
    for (const packet::Summary& each : packets) in_any |= each.key.flags;
    if ((in_any & packet::FlowKey::ipv6) == 0) return 0;
    return cache::packets_where(packets.size(),
                                [&](std::size_t i) { return packets[i].key.has(packet::FlowKey::ipv6); });
}

struct PrefixValue {
    BitPrefix prefix;
    std::uint32_t value = 0;  ///< Below 2^30.
};

/// Longest-prefix match on the destinations of one family.
class PrefixTable {
public:
    /// Up to this many prefixes are searched in a few kilobytes. More go into a Trie.
    static constexpr std::size_t small_size = 1024;

    /// Of equal prefixes the first wins. An address that none covers gets 0. Throws OutOfMemory.
    static std::unique_ptr<const PrefixTable> build(packet::Family family, std::vector<PrefixValue> prefixes);
    virtual ~PrefixTable() = default;

    /// Sets values[i] for at most cache::max_burst packets. The IPv6 table leaves IPv4 packets alone, and the
    /// IPv4 table writes nonsense for IPv6 packets: ask it first.
    virtual void find(std::span<const packet::Summary> packets, std::uint32_t* values) const = 0;
};

/// The two kinds of table that build() chooses between. `sorted` starts with the default route.
std::unique_ptr<const PrefixTable> make_range_table(packet::Family family,
                                                    std::span<const PrefixValue> sorted);
std::unique_ptr<const PrefixTable> make_trie(packet::Family family, std::span<const PrefixValue> sorted);

}  // namespace sluice::route
