#pragma once

#include "sluice/packet/parse.hpp"

namespace sluice::packet {

/// The destination MAC that frames must have, as a value and a mask over their first eight bytes.
struct MacFilter {
    std::uint64_t mac = 0;
    std::uint64_t mask = 0;  ///< Zero accepts every MAC.
};

inline constexpr std::size_t frames_in_group = 8;

/// Runs parse_plain_ipv4() on eight frames at a time, one in each vector lane, and clears their hashes.
/// `readable` gives each frame's contiguous bytes, which must hold its whole packet. It stops at the first
/// group with a frame that is not plain IPv4, and returns how many frames it parsed (0 without AVX2).
std::size_t parse_plain_ipv4_groups(std::span<const std::uint8_t* const> frames,
                                    const std::uint32_t* readable, MacFilter to, InterfaceId in,
                                    Summary* summaries);

}  // namespace sluice::packet
