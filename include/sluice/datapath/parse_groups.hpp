#pragma once

#include "sluice/datapath/burst.hpp"

namespace sluice::datapath {

/// The destination MAC that frames must have, as their first eight bytes read.
struct MacFilter {
    std::uint64_t mac = 0;
    std::uint64_t mask = 0;  ///< Zero lets any pass.
};

/// The bytes in each frame's first mbuf. It has no initializers, since it is made for each burst.
struct FrameStarts {
    std::array<const std::uint8_t*, burst_size> data;
    std::array<std::uint32_t, burst_size> lengths;
};

inline constexpr std::size_t frames_in_group = 8;

/// packet::parse_plain_ipv4() for a group of frames at a time, one in each lane of a vector. It stops before
/// the first group that has any other frame, and returns how many of `count` it took: none, without AVX2.
std::size_t parse_ipv4_groups(const FrameStarts& frames, std::size_t count, MacFilter to,
                              packet::InterfaceId in, packet::Summary* summaries);

}  // namespace sluice::datapath
