#pragma once

#include <atomic>

#include "sluice/arch/vector128.hpp"

/// Searches a short array for a value, such as the tags of a cache's set or of a hash table's bucket.
namespace sluice::arch {

namespace portable {

/// Returns a bit for each of `Count` lanes that equals `value`. `Count` is 4, 8, 16 or 32, and lanes have 16
/// or 32 bits. Nothing past the last lane is read.
template <unsigned Count, class Lane>
std::uint32_t equal_lanes(const Lane* lanes, Lane value) {
    std::uint32_t found = 0;
    for (unsigned i = 0; i < Count; ++i) found |= std::uint32_t{lanes[i] == value} << i;
    return found;
}

/// These two are equal_lanes<32>() for callers that are marked SLUICE_AVX2 and SLUICE_WIDE_VECTORS.
template <class Lane>
std::uint32_t equal_32_lanes_avx2(const Lane* lanes, Lane value) {
    return equal_lanes<32>(lanes, value);
}

template <class Lane>
std::uint32_t equal_32_lanes_wide(const Lane* lanes, Lane value) {
    return equal_lanes<32>(lanes, value);
}

/// Returns a bit for each of the first `Count` words of a cache line for which `word >> Shift` equals `tag`.
/// Other threads may be writing the words, so the caller must load each matching word again.
template <unsigned Count, unsigned Shift>
unsigned equal_tags(const std::atomic<std::uint32_t>* line, std::uint32_t tag) {
    unsigned found = 0;
    for (unsigned i = 0; i < Count; ++i)
        found |= unsigned{line[i].load(std::memory_order_relaxed) >> Shift == tag} << i;
    return found;
}

}  // namespace portable

#ifdef SLUICE_X86
namespace x86 {

template <unsigned Count, class Lane>
std::uint32_t equal_lanes(const Lane* lanes, Lane value) {
    // Compares eight lanes, or four if that is all, and gives 16 bits for each.
    const auto equal = [&](unsigned at) {
        if constexpr (sizeof(Lane) == 2) {
            const __m128i vector = Count == 4 ? _mm_loadu_si64(lanes) : load_vector(lanes + at);
            return _mm_cmpeq_epi16(vector, _mm_set1_epi16(value));
        } else {
            const __m128i wanted = _mm_set1_epi32(value);
            const __m128i low = _mm_cmpeq_epi32(load_vector(lanes + at), wanted);
            return _mm_packs_epi32(low,
                                   Count == 4 ? low : _mm_cmpeq_epi32(load_vector(lanes + at + 4), wanted));
        }
    };
    if constexpr (Count <= 8) {
        return _mm_movemask_epi8(_mm_packs_epi16(equal(0), _mm_setzero_si128())) & ((1U << Count) - 1);
    } else if constexpr (Count == 16) {
        return _mm_movemask_epi8(_mm_packs_epi16(equal(0), equal(8)));
    } else {
        static_assert(Count == 32);
        return equal_lanes<16>(lanes, value) | equal_lanes<16>(lanes + 16, value) << 16;
    }
}

/// AVX2's pack instructions interleave the two 128-bit halves, and the permutations restore the order.
template <class Lane>
[[SLUICE_AVX2]] inline std::uint32_t equal_32_lanes_avx2(const Lane* lanes, Lane value) {
    const auto* vectors = reinterpret_cast<const __m256i*>(lanes);
    if constexpr (sizeof(Lane) == 2) {
        const __m256i wanted = _mm256_set1_epi16(value);
        const __m256i bytes = _mm256_packs_epi16(_mm256_cmpeq_epi16(_mm256_loadu_si256(vectors), wanted),
                                                 _mm256_cmpeq_epi16(_mm256_loadu_si256(vectors + 1), wanted));
        return _mm256_movemask_epi8(_mm256_permute4x64_epi64(bytes, 0b11'01'10'00));
    } else {
        const __m256i wanted = _mm256_set1_epi32(value);
        const __m256i low = _mm256_packs_epi32(_mm256_cmpeq_epi32(_mm256_loadu_si256(vectors), wanted),
                                               _mm256_cmpeq_epi32(_mm256_loadu_si256(vectors + 1), wanted));
        const __m256i high = _mm256_packs_epi32(_mm256_cmpeq_epi32(_mm256_loadu_si256(vectors + 2), wanted),
                                                _mm256_cmpeq_epi32(_mm256_loadu_si256(vectors + 3), wanted));
        const __m256i order = _mm256_setr_epi32(0, 4, 1, 5, 2, 6, 3, 7);
        return _mm256_movemask_epi8(_mm256_permutevar8x32_epi32(_mm256_packs_epi16(low, high), order));
    }
}

template <class Lane>
[[SLUICE_WIDE_VECTORS]] inline std::uint32_t equal_32_lanes_wide(const Lane* lanes, Lane value) {
    if constexpr (sizeof(Lane) == 2) {
        return _mm512_cmpeq_epi16_mask(_mm512_loadu_si512(lanes), _mm512_set1_epi16(value));
    } else {
        const __m512i wanted = _mm512_set1_epi32(value);
        return _mm512_kunpackw(_mm512_cmpeq_epi32_mask(_mm512_loadu_si512(lanes + 16), wanted),
                               _mm512_cmpeq_epi32_mask(_mm512_loadu_si512(lanes), wanted));
    }
}

template <unsigned Count, unsigned Shift>
__attribute__((no_sanitize("thread"))) inline unsigned equal_tags(const std::atomic<std::uint32_t>* line,
                                                                  std::uint32_t tag) {
    static_assert(Count <= 16 && Shift >= 25, "a tag must fit a signed byte");
    std::atomic_signal_fence(std::memory_order_seq_cst);
    const auto* vectors = reinterpret_cast<const __m128i*>(line);
    const __m128i low = _mm_packs_epi32(_mm_srli_epi32(vectors[0], Shift), _mm_srli_epi32(vectors[1], Shift));
    const __m128i high =
        _mm_packs_epi32(_mm_srli_epi32(vectors[2], Shift), _mm_srli_epi32(vectors[3], Shift));
    return _mm_movemask_epi8(
               _mm_cmpeq_epi8(_mm_packs_epi16(low, high), _mm_set1_epi8(static_cast<char>(tag)))) %
           (1U << Count);
}

}  // namespace x86
#endif

}  // namespace sluice::arch
