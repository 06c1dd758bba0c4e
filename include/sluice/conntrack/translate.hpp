#pragma once

#include <bit>

#include "sluice/conntrack/connection.hpp"

namespace sluice::conntrack {

/// Rewrites a packet so that its tuple is `to`. In an ICMP error it rewrites the quoted packet too. Checksums
/// are updated incrementally. SCTP keeps its ports, and in a later fragment only the addresses change.
void translate(const Datagram& datagram, const Tuple& to);

/// Does the same as translate() for an unfragmented TCP or UDP packet of `connection`, without IP
/// options or extension headers.
inline void translate_fast(std::uint8_t* ip, const Connection& connection, Direction direction) {
    using namespace packet;
    const Connection::Head& back = connection.heads[other(direction)];
    const Connection::ChecksumDeltas checksum_deltas = connection.checksum_deltas;
    const Protocol protocol = connection.protocol;
    std::uint8_t* transport = ip + ipv4::size;
    if (connection.has(Connection::ipv6)) {
        const Connection::Tail& tails = connection.tails[other(direction)];
        store(ip + ipv6::src, back.dst);
        store(ip + ipv6::src + sizeof back.dst, tails.dst);
        store(ip + ipv6::dst, back.src);
        store(ip + ipv6::dst + sizeof back.src, tails.src);
        transport = ip + ipv6::size;
    } else {
        store(ip + ipv4::src, std::rotl(load<std::uint64_t>(&back), 32));
        checksum_deltas.addresses.negated_if(direction == reply).add_to(ip + ipv4::checksum);
    }
    store(transport, std::rotl(load<std::uint32_t>(&back.sport_be), 16));
    checksum_deltas.with_ports.negated_if(direction == reply).add_to_transport(transport, protocol);
}

}  // namespace sluice::conntrack
