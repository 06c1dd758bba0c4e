#include "sluice/cache/homes.hpp"

#include "sluice/cache/lanes.hpp"

namespace sluice::cache {
namespace {

constexpr std::size_t packets_in_group = 8;

/// A number for each packet of a group. Operators work on each lane.
using Group [[gnu::vector_size(4 * packets_in_group)]] = std::uint32_t;

template <std::size_t First = 0, std::size_t Count = packets_in_group>
[[gnu::target("avx2"), gnu::always_inline]] inline __m256i hashes_of(const packet::Summary* packets) {
    if constexpr (Count == 1) {
        return _mm256_set1_epi32(static_cast<int>(packets[First].hash));
    } else {
        constexpr int upper_lanes = 0xff << (First + Count / 2) & 0xff;
        return _mm256_blend_epi32((hashes_of<First, Count / 2>(packets)),
                                  (hashes_of<First + Count / 2, Count / 2>(packets)), upper_lanes);
    }
}

/// The upper 32 bits of each product.
[[gnu::target("avx2"), gnu::always_inline]] inline Group multiply_high(Group values, std::uint32_t by) {
    const __m256i factor = _mm256_set1_epi32(static_cast<int>(by));
    const __m256i even = _mm256_mul_epu32(__m256i(values), factor);
    const __m256i odd = _mm256_mul_epu32(_mm256_srli_epi64(__m256i(values), 32), factor);
    return Group(_mm256_blend_epi32(_mm256_srli_epi64(even, 32), odd, 0b1010'1010));
}

/// Returns how many packets it took.
[[gnu::target("avx2")]] std::size_t find_with_avx2(std::span<const packet::Summary> packets,
                                                   Homes::Shape shape, Homes& homes) {
    constexpr auto low = static_cast<std::uint32_t>(Digest::factor);
    constexpr auto high = static_cast<std::uint32_t>(Digest::factor >> 32);
    std::size_t done = 0;
    for (; packets.size() - done >= packets_in_group; done += packets_in_group) {
        const auto hashes = Group(hashes_of(&packets[done]));
        const Group positions = multiply_high(hashes, low) + hashes * high;
        const Group firsts = multiply_high(positions, shape.sets) * shape.ways;
        const Group tags = hashes * low >> (32 - shape.tag_bits) | 1;
        std::memcpy(&homes.firsts[done], &firsts, sizeof firsts);
        std::memcpy(&homes.tags[done], &tags, sizeof tags);
    }
    return done;
}

}  // namespace

Homes::Homes(std::span<const packet::Summary> packets, Shape shape) {
    for (std::size_t i = has_avx2() ? find_with_avx2(packets, shape, *this) : 0; i < packets.size(); ++i) {
        const Digest digest{packets[i].hash};
        firsts[i] = digest.set(shape.sets) * shape.ways;
        tags[i] = digest.stored_tag(shape.tag_bits);
    }
}

}  // namespace sluice::cache
