#pragma once

#include "sluice/packet/parse.hpp"

namespace sluice::packet {

/// The destination MAC that frames must have, as their first eight bytes read.
struct MacFilter {
    std::uint64_t mac = 0;
    std::uint64_t mask = 0;  ///< Zero lets any pass.
};

inline constexpr std::size_t frames_in_group = 8;

/// parse_plain_ipv4() for a group of frames at a time, one in each lane of a vector. `readable` has the bytes
/// at hand of each, which must hold its whole packet. It stops before the first group that has any other
/// frame, and returns how many it took: none, on an x86 CPU without AVX2. It clears their hashes.
std::size_t parse_plain_ipv4_groups(std::span<const std::uint8_t* const> frames,
                                    const std::uint32_t* readable, MacFilter to, InterfaceId in,
                                    Summary* summaries);

}  // namespace sluice::packet
