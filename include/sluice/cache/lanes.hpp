#pragma once

#include <bit>
#include <cstdint>

#include <immintrin.h>

/// Searches through the ways of a set, a vector at a time. Nothing outside the set is read.
namespace sluice::cache {

/// An entry's position within its set.
using Way = unsigned;

/// As a template's `Ways`: the number is known only at run time. Otherwise it is 4, 8, 16 or 32.
inline constexpr unsigned any_ways = 0;

/// Marks a function that may run only where has_wide_vectors().
#define SLUICE_WIDE_VECTORS gnu::target("avx512vbmi,avx512bw,avx512vl,bmi,bmi2")

/// AVX-512 with VBMI. The CPUs that have only older parts of AVX-512 lower their clock to run it.
inline bool has_wide_vectors() {
    return __builtin_cpu_supports("avx512vbmi") && __builtin_cpu_supports("bmi2");
}

inline bool has_avx2() {
    return __builtin_cpu_supports("avx2");
}

inline __m128i load_vector(const void* from) {
    return _mm_loadu_si128(static_cast<const __m128i*>(from));
}

inline void store_vector(void* to, __m128i value) {
    _mm_storeu_si128(static_cast<__m128i*>(to), value);
}

/// One bit for each of `Count` lanes that equals `value`. Lanes have 16 or 32 bits.
template <unsigned Count, class Lane>
std::uint32_t equal_lanes(const Lane* lanes, Lane value) {
    // Eight lanes, or four and then zeros, as 16 bits each.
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

/// equal_lanes<32>() for a CPU that has AVX2. Packing interleaves the halves, which the permutations undo.
template <class Lane>
[[gnu::target("avx2")]] inline std::uint32_t equal_32_lanes_avx2(const Lane* lanes, Lane value) {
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

/// The first lane from `from` on that equals `value`, or `ways`. A fixed `Ways` takes no branch.
template <unsigned Ways, class Lane>
Way find_lane(const Lane* lanes, unsigned ways, Lane value, Way from = 0) {
    if constexpr (Ways != any_ways) {
        const std::uint64_t found = equal_lanes<Ways>(lanes, value) | std::uint64_t{1} << Ways;
        return std::countr_zero(found >> from) + from;
    } else {
        for (; from + 16 <= ways; from += 16)
            if (const auto found = equal_lanes<16>(lanes + from, value))
                return from + std::countr_zero(found);
        for (; from + 4 <= ways; from += 4)
            if (const auto found = equal_lanes<4>(lanes + from, value)) return from + std::countr_zero(found);
        while (from < ways && lanes[from] != value) ++from;
        return from;
    }
}

}  // namespace sluice::cache
