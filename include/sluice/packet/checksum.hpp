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

    /// The field's value in host order, if the field was zero; zero, if the field held the right value.
    [[nodiscard]] std::uint16_t value() const;

private:
    std::uint64_t sum_ = 0;
    bool odd_ = false;
};

/// Computes the checksum of the IPv4 header at `ip`, options included, and stores it there.
void set_ipv4_checksum(std::uint8_t* ip);

}  // namespace sluice::packet
