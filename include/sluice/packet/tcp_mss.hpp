#pragma once

#include <cstdint>
#include <span>

namespace sluice::packet {

/// Lowers each maximum-segment-size option of a TCP header to `mss`. A right checksum stays right.
/// `header` may end anywhere: nothing outside it is touched.
void lower_tcp_mss(std::span<std::uint8_t> header, std::uint16_t mss);

}  // namespace sluice::packet
