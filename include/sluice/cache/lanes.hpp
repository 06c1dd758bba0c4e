#pragma once

#include <bit>
#include <cstdint>

#include <smmintrin.h>

/// Searches through the ways of a set, a vector at a time. Nothing outside the set is read.
namespace sluice::cache {

/// An entry's position within its set.
using Way = unsigned;

/// As a template's `Ways`: the number is known only at run time. Otherwise it is 4, 8, 16 or 32.
inline constexpr unsigned any_ways = 0;

inline __m128i load_vector(const void* from) {
    return _mm_loadu_si128(static_cast<const __m128i*>(from));
}

inline void store_vector(void* to, __m128i value) {
    _mm_storeu_si128(static_cast<__m128i*>(to), value);
}

/// One bit for each of `Count` lanes that equals `value`.
template <unsigned Count>
std::uint32_t equal_lanes(const std::uint16_t* lanes, std::uint16_t value) {
    const auto equal = [&](__m128i vector) { return _mm_cmpeq_epi16(vector, _mm_set1_epi16(value)); };
    const auto bits = [](__m128i low, __m128i high) -> std::uint32_t {
        return _mm_movemask_epi8(_mm_packs_epi16(low, high));
    };
    if constexpr (Count == 4) {
        return bits(equal(_mm_loadu_si64(lanes)), _mm_setzero_si128()) & 0xf;
    } else if constexpr (Count == 8) {
        return bits(equal(load_vector(lanes)), _mm_setzero_si128());
    } else if constexpr (Count == 16) {
        return bits(equal(load_vector(lanes)), equal(load_vector(lanes + 8)));
    } else {
        static_assert(Count == 32);
        return equal_lanes<16>(lanes, value) | equal_lanes<16>(lanes + 16, value) << 16;
    }
}

template <unsigned Count>
std::uint32_t equal_lanes(const std::uint32_t* lanes, std::uint32_t value) {
    const auto equal = [&](unsigned at) {
        return _mm_cmpeq_epi32(load_vector(lanes + at), _mm_set1_epi32(value));
    };
    if constexpr (Count == 4) {
        return _mm_movemask_ps(_mm_castsi128_ps(equal(0)));
    } else if constexpr (Count == 16) {
        return _mm_movemask_epi8(
            _mm_packs_epi16(_mm_packs_epi32(equal(0), equal(4)), _mm_packs_epi32(equal(8), equal(12))));
    } else {
        constexpr unsigned half = Count / 2;
        return equal_lanes<half>(lanes, value) | equal_lanes<half>(lanes + half, value) << half;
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
