#pragma once

#include <cstdint>
#include <span>

namespace sluice::packet {

/// Clamps each MSS option of a TCP header to `mss`, and updates the checksum incrementally. `header` may be
/// truncated: nothing outside it is touched.
void lower_tcp_mss(std::span<std::uint8_t> header, std::uint16_t mss);

}  // namespace sluice::packet
