#pragma once

#include <bit>

#include "sluice/conntrack/connection.hpp"

namespace sluice::conntrack {

/// Rewrites a packet so that its tuple is `to`. In an ICMP error it rewrites the quoted packet too. Checksums
/// are updated incrementally. SCTP keeps its ports, and in a later fragment only the addresses change.
void translate(const Datagram& datagram, const Tuple& to);

/// Does the same as translate() for an unfragmented TCP or UDP packet of `connection`, in IPv4 without
/// options.
inline void translate_fast(std::uint8_t* ip, const Connection& connection, Direction direction) {
    using namespace packet;
    const Connection::Head& back = connection.heads[other(direction)];
    const Connection::ChecksumDeltas checksum_deltas = connection.checksum_deltas;
    const Protocol protocol = connection.protocol;
    store(ip + ipv4::src, std::rotl(load<std::uint64_t>(&back), 32));
    store(ip + ipv4::size, std::rotl(load<std::uint32_t>(&back.sport_be), 16));
    checksum_deltas.addresses.negated_if(direction == reply).add_to(ip + ipv4::checksum);
    checksum_deltas.with_ports.negated_if(direction == reply).add_to_transport(ip + ipv4::size, protocol);
}

}  // namespace sluice::conntrack
