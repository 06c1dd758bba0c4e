#pragma once

#include <algorithm>
#include <array>
#include <numeric>
#include <utility>

#include "sluice/arch/vector128.hpp"

/// Finds the minimum of `table[indices[i]]` over all `i`. The result packs that entry above its position `i`,
/// so a single min instruction finds both.
namespace sluice::arch {

/// The functions for 32 indices require that every entry from this index on is zero.
inline constexpr unsigned first_zero_entry = 192;

namespace portable {

/// Returns `entry << 16 | position`, with the first position that has the least entry.
inline unsigned least_entry(const std::uint8_t* table, const std::uint8_t* indices, unsigned count) {
    unsigned least = ~0U;
    for (unsigned i = 0; i < count; ++i) least = std::min<unsigned>(least, table[indices[i]] << 16 | i);
    return least;
}

/// These two return `entry << 8 | position`. They are for callers that are marked SLUICE_AVX2 and
/// SLUICE_WIDE_VECTORS.
inline std::uint16_t least_of_32_entries_avx2(const std::uint8_t* table, const std::uint8_t* indices) {
    const unsigned least = least_entry(table, indices, 32);
    return least >> 8 | (least & 0xff);
}

inline std::uint16_t least_of_32_entries_wide(const std::uint8_t* table, const std::uint8_t* indices) {
    return least_of_32_entries_avx2(table, indices);
}

}  // namespace portable

#ifdef SLUICE_X86
namespace x86 {

/// Looks up eight indices, and gives each entry 16 bits.
inline __m128i look_up_8(const std::uint8_t* table, const std::uint8_t* indices) {
    return [&]<int... Lane>(std::integer_sequence<int, Lane...>) {
        __m128i lanes = _mm_setzero_si128();
        ((lanes = _mm_insert_epi8(lanes, table[indices[Lane]], 2 * Lane)), ...);
        return lanes;
    }(std::make_integer_sequence<int, 8>{});
}

inline unsigned least_entry(const std::uint8_t* table, const std::uint8_t* indices, unsigned count) {
    __m128i so_far = _mm_set1_epi32(-1);
    unsigned i = 0;
    for (; i + 8 <= count; i += 8) {
        const __m128i entry_and_lane = _mm_minpos_epu16(look_up_8(table, indices + i));
        const __m128i swapped = _mm_shufflelo_epi16(entry_and_lane, 1);
        so_far = _mm_min_epu32(so_far, _mm_add_epi32(swapped, _mm_set1_epi32(i)));
    }
    unsigned least = _mm_cvtsi128_si32(so_far);
    for (; i < count; ++i) least = std::min<unsigned>(least, table[indices[i]] << 16 | i);
    return least;
}

/// The least of sixteen 16-bit lanes.
[[SLUICE_AVX2]] inline std::uint16_t least_lane(__m256i lanes) {
    return _mm_cvtsi128_si32(
        _mm_minpos_epu16(_mm_min_epu16(_mm256_castsi256_si128(lanes), _mm256_extracti128_si256(lanes, 1))));
}

/// Looks up 32 indices in the `Count` entries of `table` from `First` on. A shuffle picks one of 16 entries,
/// and each higher bit of an index then picks one of two halves.
template <unsigned First, unsigned Count>
[[SLUICE_AVX2, gnu::always_inline]] inline __m256i look_up_32(const std::uint8_t* table, __m256i indices) {
    if constexpr (First >= first_zero_entry) {
        return _mm256_setzero_si256();
    } else if constexpr (Count == 16) {
        return _mm256_shuffle_epi8(_mm256_broadcastsi128_si256(load_vector(table + First)),
                                   indices & _mm256_set1_epi8(15));
    } else {
        return _mm256_blendv_epi8(look_up_32<First, Count / 2>(table, indices),
                                  look_up_32<First + Count / 2, Count / 2>(table, indices),
                                  _mm256_slli_epi16(indices, std::countr_zero(256 / Count)));
    }
}

[[SLUICE_AVX2]] inline std::uint16_t least_of_32_entries_avx2(const std::uint8_t* table,
                                                              const std::uint8_t* indices) {
    const __m256i entries =
        look_up_32<0, 256>(table, _mm256_loadu_si256(reinterpret_cast<const __m256i*>(indices)));
    const __m256i positions =
        _mm256_setr_epi64x(0x0706050403020100, 0x0f0e0d0c0b0a0908, 0x1716151413121110, 0x1f1e1d1c1b1a1918);
    return least_lane(
        _mm256_min_epu16(_mm256_unpacklo_epi8(positions, entries), _mm256_unpackhi_epi8(positions, entries)));
}

[[SLUICE_WIDE_VECTORS]] inline std::uint16_t least_of_32_entries_wide(const std::uint8_t* table,
                                                                      const std::uint8_t* indices) {
    static_assert(first_zero_entry == 3 * 64, "the fourth vector of the table is all zeros");
    static constexpr auto positions = [] {
        std::array<std::uint16_t, 32> numbers{};
        std::iota(numbers.begin(), numbers.end(), 0);
        return numbers;
    }();
    // Each index goes in the upper byte of 16 bits, where its entry then replaces it. The extractions are
    // masked because GCC 12 gives a false warning for the unmasked ones.
    constexpr __mmask64 upper = 0xaaaa'aaaa'aaaa'aaaa;
    const __m512i at = _mm512_slli_epi16(_mm512_cvtepu8_epi16(_mm256_loadu_epi8(indices)), 8);
    const __m512i low =
        _mm512_maskz_permutex2var_epi8(upper, _mm512_loadu_si512(table), at, _mm512_loadu_si512(table + 64));
    const __m512i high =
        _mm512_maskz_permutex2var_epi8(upper, _mm512_loadu_si512(table + 128), at, _mm512_setzero_si512());
    const __m512i ranked =
        _mm512_mask_blend_epi8(_mm512_movepi8_mask(at), low, high) | _mm512_loadu_si512(positions.data());
    return least_lane(_mm256_min_epu16(_mm512_maskz_extracti64x4_epi64(0xf, ranked, 0),
                                       _mm512_maskz_extracti64x4_epi64(0xf, ranked, 1)));
}

}  // namespace x86
#endif

}  // namespace sluice::arch
