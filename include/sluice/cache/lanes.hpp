#pragma once

#include <bit>
#include <cstdint>

#include "sluice/arch/equal_lanes.hpp"

/// Searches through the ways of a set, a vector at a time. Nothing outside the set is read.
namespace sluice::cache {

/// An entry's position within its set.
using Way = unsigned;

/// As a template's `Ways`: the number is known only at run time. Otherwise it is 4, 8, 16 or 32.
inline constexpr unsigned any_ways = 0;

using arch::equal_32_lanes_avx2;
using arch::equal_32_lanes_wide;
using arch::equal_lanes;
using arch::has_avx2;
using arch::has_wide_vectors;
using arch::load_vector;
using arch::store_vector;

/// Returns the first lane from `from` on that equals `value`, or `ways` if none does. With a compile-time
/// `Ways` it does not branch.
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
