#pragma once

#include "sluice/packet/bytes.hpp"
#include "sluice/packet/checksum.hpp"
#include "sluice/packet/flow_key.hpp"
#include "sluice/packet/headers.hpp"

/// What forwarding changes in an IP header. A right IPv4 checksum stays right (RFC 1624).
namespace sluice::packet {

/// IPv4's time to live, or IPv6's hop limit.
inline std::uint8_t hop_limit(Family family, const std::uint8_t* ip) {
    return ip[family == Family::ipv4 ? ipv4::ttl : ipv6::hop_limit];
}

inline std::uint8_t dscp_of(Family family, const std::uint8_t* ip) {
    return load_be16(ip) >> (family == Family::ipv4 ? 2 : 6) & 0x3f;
}

/// Decrements the TTL or hop limit, which must be above zero.
inline void lower_hop_limit(Family family, std::uint8_t* ip) {
    if (family == Family::ipv6) {
        --ip[ipv6::hop_limit];
        return;
    }
    // The TTL, the protocol and the checksum. In memory order the first 16 bits fall by one, so the checksum
    // rises by one, and skips 0xffff.
    constexpr std::uint32_t checksum_one = 1U << 16;
    const auto before = load<std::uint32_t>(ip + ipv4::ttl);
    store(ip + ipv4::ttl, before - 1 + checksum_one);
    if (before >= 0xfffe * checksum_one) [[unlikely]]
        store<std::uint16_t>(ip + ipv4::checksum, (before >> 16) + 2);
}

/// Sets the DSCP, and keeps the ECN bits.
inline void set_dscp(Family family, std::uint8_t* ip, std::uint8_t dscp) {
    const std::uint16_t before = load_be16(ip);
    if (family == Family::ipv6) {
        store_be16(ip, (before & 0xf03fU) | dscp << 6U);
        return;
    }
    const std::uint16_t after = (before & 0xff03U) | dscp << 2U;
    store_be16(ip, after);
    store_be16(ip + ipv4::checksum, updated_checksum(load_be16(ip + ipv4::checksum), before, after));
}

}  // namespace sluice::packet
