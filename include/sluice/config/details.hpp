#pragma once

#include <cstdint>

#include "sluice/packet/parse.hpp"

namespace sluice::config {

enum class Dscp : std::uint8_t {};
enum class Ttl : std::uint8_t {};
enum class IpLength : std::uint16_t {};
enum class TcpFlags : std::uint8_t {};

/// ICMP's numbers as they are, and ICMPv6's plus 256, since one name has a different number in each.
enum class IcmpType : std::uint16_t {};
enum class IcmpCode : std::uint16_t {};

template <class TypeOrCode>
constexpr TypeOrCode icmp_number(packet::Family family, std::uint8_t number) {
    return static_cast<TypeOrCode>(number + (family == packet::Family::ipv6 ? 256 : 0));
}

/// How a packet stands to the tracked connections. A rule calls the first `new`.
enum class ConnectionState : std::uint8_t { unanswered, established, related, invalid };

/// Where the routes lead back to a packet's source (RFC 3704).
enum class ReversePath : std::uint8_t { by_ingress, elsewhere, none };

/// What rules know of a packet beside its flow key. By default it is the typical packet, for which a flow's
/// cached verdict holds.
struct Details {
    /// No rule lists this interface, type or code.
    static constexpr std::uint16_t absent = 0xffff;
    /// No packet has this interface. A rule lists it for a wildcard that matches none.
    static constexpr packet::InterfaceId no_interface{absent - 1};

    // From the routes.
    packet::InterfaceId out{absent};
    bool local = false;
    ReversePath reverse_path{};

    ConnectionState state{};

    // From NAT.
    bool has_dnat = false;
    const packet::FlowKey* before_nat = nullptr;  ///< Null if that is the key which the rules see.

    // From the packet, as it arrived.
    TcpFlags tcp_flags{packet::tcp_ack};
    Dscp dscp{};
    Ttl ttl{64};
    IpLength length{100};
    IcmpType icmp_type{absent};
    IcmpCode icmp_code{absent};
};

}  // namespace sluice::config
