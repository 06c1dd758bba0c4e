#pragma once

#include <optional>
#include <span>

#include "sluice/packet/headers.hpp"
#include "sluice/packet/parse.hpp"

namespace sluice::conntrack {

/// The tuple of one direction of a connection: a flow key with no interface, and no flag but the family. In
/// an ICMP query, the id takes the place of the requester's port, and the type and code that of the
/// responder's.
using Tuple = packet::FlowKey;

inline constexpr unsigned icmp_checksum = 2, icmp_id = 4, icmp_header = 8;

inline bool same_destination(const Tuple& a, const Tuple& b) {
    return a.dst() == b.dst() && (!carries_ports(a.protocol) || a.dport_be == b.dport_be);
}

/// Whether NAT may change the source port, or the id of an ICMP query.
inline bool has_port_to_change(const Tuple& tuple) {
    return tuple.protocol == packet::Protocol::tcp || tuple.protocol == packet::Protocol::udp ||
           tuple.protocol == icmp_of(tuple.family());
}

/// The part that a packet can play in a connection.
enum class Role : std::uint8_t {
    plain,    ///< Any protocol but ICMP.
    request,  ///< An ICMP query, such as an echo request.
    reply,
    error,  ///< An ICMP error. Its tuple is the reverse of the quoted packet's.
    none,   ///< A packet that cannot be tracked.
};

struct Identity {
    Tuple tuple;
    Role role = Role::none;
};

/// A view of a valid IP packet, which may be cut short.
struct Datagram {
    std::uint8_t* ip;
    std::span<std::uint8_t>
        transport;  ///< The transport header and data that are in the buffer. Empty for a later fragment.
    std::uint32_t transport_length;  ///< Their full length, according to the IP header.
    bool is_fragment;

    /// `bytes` start with the IP header from which `summary` was parsed.
    static Datagram of(const packet::Summary& summary, std::span<std::uint8_t> bytes) {
        const packet::Family family = summary.key.family();
        return is_plain(family, summary.key, bytes.data())
                   ? plain(family, bytes.first(std::min<std::size_t>(bytes.size(), summary.ip_length)),
                           summary.ip_length)
                   : of(parse(family, bytes), bytes);
    }
    /// Whether the packet is unfragmented, and has no IP options or extension headers.
    static bool is_plain(packet::Family family, const packet::FlowKey& key, const std::uint8_t* ip) {
        using namespace packet;
        if (family == Family::ipv6)
            return Protocol{ip[ipv6::next_header]} == key.protocol && !key.has(FlowKey::later_fragment);
        return ip[0] == 0x45 && (load<std::uint16_t>(ip + ipv4::fragment) &
                                 swap16(ipv4::more_fragments | ipv4::offset_mask)) == 0;
    }
    /// The view of a packet for which is_plain() holds. `length` is its IP length, which may exceed `bytes`.
    static Datagram plain(packet::Family family, std::span<std::uint8_t> bytes, std::uint32_t length) {
        const std::uint32_t header = family == packet::Family::ipv6 ? packet::ipv6::size : packet::ipv4::size;
        return {bytes.data(), {bytes.data() + header, bytes.size() - header}, length - header, false};
    }
    static Datagram of(const packet::ParsedIp& parsed, std::span<std::uint8_t> bytes);

    /// Parses a packet that may be cut short, as a quoted one is.
    static packet::ParsedIp parse(packet::Family family, packet::Bytes bytes);
};

/// The packet that an ICMP error quotes.
struct Quote {
    packet::FlowKey key;
    Datagram datagram;

    static std::optional<Quote> in(const packet::FlowKey& key, const Datagram& error);
};

/// Whether an ICMP or ICMPv6 type answers a query that is tracked.
bool is_icmp_reply(std::uint8_t type);

/// The ICMP or ICMPv6 type of the reply to a request, such as 0 for an echo request (8).
std::uint8_t icmp_reply_to(std::uint8_t request);

/// Finds the tuple by which a packet is looked up, and its role.
Identity identify(const packet::FlowKey& key, const Datagram& datagram);

/// The tuple of a packet of any protocol but ICMP.
inline Tuple plain_tuple(const packet::FlowKey& key) {
    // The ports, protocol, flags and interface are written as one word, because the hash then reads them as
    // one.
    constexpr std::uint64_t ports = 0xffff'ffff, protocol_and_family = (0xffULL | Tuple::ipv6 << 8) << 32;
    Tuple tuple = key;
    auto* word = reinterpret_cast<char*>(&tuple) + offsetof(Tuple, sport_be);
    packet::store(word, packet::load<std::uint64_t>(word) &
                            (protocol_and_family | (key.has(Tuple::has_ports) ? ports : 0)));
    return tuple;
}

}  // namespace sluice::conntrack
