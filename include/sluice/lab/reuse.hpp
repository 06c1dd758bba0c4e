#pragma once

#include <cstdint>
#include <vector>

#include "sluice/lab/parsed_trace.hpp"

namespace sluice::lab {

/// A miss is cold if its key was not among this many previous packets. `pred` looks as far ahead.
inline constexpr PacketNumber reuse_window = 10'000;

/// For each packet, how its key recurs. No cache design changes this, so a sweep works it out once.
struct Reuse {
    static constexpr std::uint16_t cold = 0xffff;

    /// The next packet with the same key, or `never`.
    std::vector<PacketNumber> next_use;
    /// How many other keys were used since this one last was, so that a fully associative LRU cache hits
    /// if it has more entries than that; `cold` if the key is not among the previous reuse_window packets.
    std::vector<std::uint16_t> depth;
};

Reuse find_reuse(const ParsedTrace& trace);

}  // namespace sluice::lab
