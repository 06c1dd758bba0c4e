#pragma once

#include <bit>
#include <cstddef>
#include <cstdint>

#include "sluice/arch/scalar.hpp"

namespace sluice::cache {

/// One bit for each packet of a burst, the first packet in the lowest.
using BurstMask = std::uint64_t;
inline constexpr std::size_t max_burst = 64;

constexpr BurstMask first_packets(std::size_t count) {
    return count == max_burst ? ~BurstMask{0} : (BurstMask{1} << count) - 1;
}

constexpr BurstMask bit_of(std::size_t position) {
    return BurstMask{1} << position;
}

/// Returns the mask of the positions below `count` for which `test` is true, without branching on the result.
template <class Test>
BurstMask packets_where(std::size_t count, Test test) {
    BurstMask mask = 0;
#pragma GCC unroll 8
    for (; count != 0; --count) mask = mask * 2 + test(count - 1);
    return mask;
}

using arch::append_is_zero;

/// The position of the first packet in `mask`, which must not be empty.
inline std::size_t first_packet(BurstMask mask) {
    return arch::lowest_set_bit(mask);
}

/// Calls `visit` with the position of each packet in `mask`, in order.
template <class Visit>
void for_each_packet(BurstMask mask, Visit visit) {
    for (; mask != 0; mask &= mask - 1) visit(first_packet(mask));
}

}  // namespace sluice::cache
