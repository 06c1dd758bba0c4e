#pragma once

#include <array>
#include <span>

#include "sluice/cache/access.hpp"
#include "sluice/cache/burst_mask.hpp"

namespace sluice::cache {

/// The set and the tag of each packet of a burst. With AVX2 they are computed for eight packets at a time.
struct Homes {
    struct Shape {
        std::uint32_t sets;
        std::uint32_t ways;
        unsigned tag_bits;
    };
    Homes(std::span<const packet::Summary> packets, Shape shape);

    std::array<std::uint32_t, max_burst> firsts;  ///< See Home.
    std::array<std::uint32_t, max_burst> tags;
};

}  // namespace sluice::cache
