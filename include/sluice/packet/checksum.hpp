#pragma once

#include <cstdint>

#include "sluice/packet/flow_key.hpp"

namespace sluice::packet {

/// The Internet checksum of RFC 1071, over pieces of any length.
class Checksum {
public:
    Checksum& add(Bytes bytes);
    /// Adds the pseudo-header of TCP, UDP or ICMPv6. `length` covers the transport header and payload.
    Checksum& add_pseudo_header(const IpAddress& src, const IpAddress& dst, Protocol protocol,
                                std::uint32_t length);

    /// Returns the checksum in host order if the summed checksum field was zero. If the field already held a
    /// correct checksum, returns zero.
    [[nodiscard]] std::uint16_t value() const;

private:
    std::uint64_t sum_ = 0;
    bool odd_ = false;
};

/// A checksum after one of the 16-bit words that it covers has changed (RFC 1624).
constexpr std::uint16_t updated_checksum(std::uint16_t checksum, std::uint16_t before, std::uint16_t after) {
    unsigned sum = (checksum ^ 0xffffU) + (before ^ 0xffffU) + after;
    sum = (sum & 0xffff) + (sum >> 16);
    return ~(sum + (sum >> 16));
}

/// Computes the checksum of the IPv4 header at `ip`, options included, and stores it there.
void set_ipv4_checksum(std::uint8_t* ip);

}  // namespace sluice::packet
