#pragma once

#include <optional>
#include <string>

#include "sluice/packet/address.hpp"
#include "sluice/packet/headers.hpp"
#include "sluice/trace/frame.hpp"

namespace sluice::trace {

/// Whether link_payload() knows how to find IP in frames of this type.
bool carries_ip(LinkType link);

/// For messages, such as "NETLINK (253)".
std::string to_string(LinkType link);

/// The data after a link header. Putting an Ethernet header with `type` before it gives an Ethernet frame.
struct LinkPayload {
    packet::EtherType type{};  ///< Zero if the header is cut short or names nothing that Ethernet could.
    packet::Bytes bytes;
    std::uint32_t wire_length = 0;  ///< Of the payload alone; at least bytes.size().
};

/// Strips the link header. VLAN tags and other shim headers stay in the payload.
LinkPayload link_payload(const Frame& frame);

/// The arguments for packet::parse_ip().
struct IpPacket {
    packet::Family family{};
    packet::Bytes bytes;
    std::uint32_t wire_length = 0;
};

/// The outermost IP header, also under VLAN tags, LLC/SNAP, MPLS and PPPoE.
std::optional<IpPacket> find_ip(const Frame& frame);

/// The length that the IP header at the start of `ip` gives its packet, or zero if there is no such header.
std::uint32_t claimed_ip_length(packet::Bytes ip);

}  // namespace sluice::trace
