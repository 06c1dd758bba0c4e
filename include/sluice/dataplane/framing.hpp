#pragma once

#include <optional>
#include <span>

#include "sluice/dataplane/mbuf.hpp"

/// Changes to a frame's shape on the way out.
namespace sluice::dataplane {

/// Replaces the `ip_offset` bytes before the IP header with an Ethernet header, tagged if `vlan` is set.
/// False if the mbuf has no room in front.
bool reframe(rte_mbuf* frame, unsigned ip_offset, packet::Family family,
             const std::array<std::uint8_t, 12>& macs, std::optional<config::VlanId> vlan);

/// Copies the IPv4 packet in `frame` into fragments of at most `mtu` bytes, which start at their IP header
/// (RFC 791 section 3.2). Returns how many; none if the pool or `fragments` is too small. `frame` loses its
/// Ethernet header and stays the caller's.
std::size_t fragment_ipv4(rte_mbuf* frame, const packet::Summary& summary, std::uint32_t mtu,
                          rte_mempool* pool, std::span<rte_mbuf*> fragments);

}  // namespace sluice::dataplane
