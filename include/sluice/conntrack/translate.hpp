#pragma once

#include <bit>

#include "sluice/conntrack/connection.hpp"

namespace sluice::conntrack {

/// Rewrites a packet so that its tuple is `to`, and with it what an ICMP error quotes. Right checksums stay
/// right. SCTP keeps its ports, and of a later fragment only the addresses change.
void translate(const Datagram& datagram, const Tuple& to);

/// In the header of TCP or UDP.
inline unsigned checksum_offset(packet::Protocol protocol) {
    return protocol == packet::Protocol::tcp ? packet::tcp::checksum : packet::udp::checksum;
}

/// What changes to a packet add to its checksums (RFC 1624), in memory order.
class Difference {
public:
    void replace(std::uint8_t* at, auto value) {
        sum_ += static_cast<decltype(value)>(~packet::load<decltype(value)>(at)) + std::uint64_t{value};
        packet::store(at, value);
    }

    void add_to(std::uint8_t* checksum) const {
        packet::store(checksum, added_to(packet::load<std::uint16_t>(checksum)));
    }

    /// In UDP, zero means that there is no checksum. The protocol cannot be predicted, so this has no branch.
    void add_to_transport(std::uint8_t* header, packet::Protocol protocol) const {
        std::uint8_t* checksum = header + checksum_offset(protocol);
        const auto old = packet::load<std::uint16_t>(checksum);
        const std::uint16_t fresh = added_to(old), if_udp = protocol == packet::Protocol::udp ? 0xffff : 0;
        packet::store<std::uint16_t>(checksum, (fresh | (if_udp & -int{fresh == 0})) & ~(if_udp & -int{old == 0}));
    }

private:
    // A number plus itself with its halves exchanged has their sum and its carry in the upper half.
    [[nodiscard]] std::uint16_t added_to(std::uint16_t checksum) const {
        const std::uint64_t sum = sum_ + (checksum ^ 0xffffU);
        const std::uint32_t half = (sum + std::rotl(sum, 32)) >> 32;
        return ~(half + std::rotl(half, 16)) >> 16;
    }

    std::uint64_t sum_ = 0;
};

/// translate() for whole TCP or UDP in IPv4 without options. `back` is the tuple of its connection's other
/// direction.
inline void translate_fast(std::uint8_t* ip, const Connection::Head& back) {
    namespace ipv4 = packet::ipv4;
    const packet::Protocol protocol{ip[ipv4::protocol]};
    Difference difference;
    difference.replace(ip + ipv4::src, back.dst);
    difference.replace(ip + ipv4::dst, back.src);
    difference.add_to(ip + ipv4::checksum);
    difference.replace(ip + ipv4::size, std::rotl(packet::load<std::uint32_t>(&back.sport_be), 16));
    difference.add_to_transport(ip + ipv4::size, protocol);
}

}  // namespace sluice::conntrack
