#include "sluice/packet/hash.hpp"

#include <bit>

namespace sluice::packet {
namespace {

constexpr std::size_t longest_rss_input = 36;

/// What each value of each input byte adds to the hash.
const auto toeplitz_table = [] {
    std::array<std::array<std::uint32_t, 256>, longest_rss_input> table{};
    for (std::size_t at = 0; at < table.size(); ++at) {
        const std::uint64_t window = std::uint64_t{load_be32(&rss_key[at])} << 8 | rss_key[at + 4];
        for (unsigned value = 1; value < 256; ++value) {
            const auto lowest_bit = static_cast<std::uint32_t>(window >> (std::countr_zero(value) + 1));
            table[at][value] = table[at][value & (value - 1)] ^ lowest_bit;
        }
    }
    return table;
}();

}  // namespace

FlowHash toeplitz(const FlowKey& key) {
    std::uint32_t hash = 0;
    std::size_t at = 0;
    const auto add = [&](std::uint32_t word) {
        for (unsigned shift = 0; shift < 32; shift += 8) hash ^= toeplitz_table[at++][word >> shift & 0xff];
    };
    const auto add_address = [&](std::uint32_t head, const std::array<std::uint32_t, 3>& tail) {
        add(head);
        if (!key.has(FlowKey::ipv6)) return;
        for (const std::uint32_t word : tail) add(word);
    };
    add_address(key.src_head, key.src_tail);
    add_address(key.dst_head, key.dst_tail);
    add(key.sport_be | std::uint32_t{key.dport_be} << 16);
    return FlowHash{hash};
}

FlowHash xor_fold(const FlowKey& key) {
    // Each word turns by a different amount, so that the two directions of a flow do not cancel.
    const auto words = std::bit_cast<std::array<std::uint32_t, sizeof key / 4>>(key);
    const std::size_t used = key.has(FlowKey::ipv6) ? words.size() : FlowKey::head_bytes / 4;
    std::uint32_t hash = 0;
    for (std::size_t i = 0; i < used; ++i) hash = std::rotl(hash, 11) ^ words[i];
    return FlowHash{hash ^ hash >> 16};
}

}  // namespace sluice::packet
