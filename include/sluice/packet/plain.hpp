#pragma once

#include "sluice/packet/headers.hpp"
#include "sluice/packet/parse.hpp"

/// Shortcuts for the frames that nearly all traffic consists of: untagged, unfragmented TCP or UDP with no
/// IP options or extension headers. They accept only what parse_ip() accepts, and give the same summary.
namespace sluice::packet {

namespace plain {

inline bool is_tcp_or_udp(std::uint8_t protocol) {
    // The product is zero for these two alone, and needs no branch on which it is.
    return (protocol - static_cast<int>(Protocol::tcp)) * (protocol - static_cast<int>(Protocol::udp)) == 0;
}

/// Writes the summary's last eight bytes, with no hash, and its key's ports, protocol, flags and interface.
inline void finish(Summary& summary, const std::uint8_t* transport, std::uint64_t protocol,
                   std::uint64_t flags, InterfaceId in, std::uint64_t ip_length) {
    auto* bytes = reinterpret_cast<std::uint8_t*>(&summary);
    const std::uint64_t tcp_flags =
        transport[tcp::flags] & -std::uint64_t{Protocol(protocol) == Protocol::tcp};
    store(bytes + offsetof(FlowKey, sport_be), load<std::uint32_t>(transport) | protocol << 32 | flags << 40 |
                                                   std::uint64_t{static_cast<std::uint16_t>(in)} << 48);
    store(bytes + offsetof(Summary, hash),
          ip_length << 32 | tcp_flags << 48 | std::uint64_t{ethernet::size} << 56);
}

inline unsigned least_transport_length(std::uint8_t protocol) {
    return udp::size + (tcp::size - udp::size) * static_cast<unsigned>(Protocol{protocol} == Protocol::tcp);
}

}  // namespace plain

/// `frame` has `readable` bytes at hand, of `length` in all. `checksum_good` is the NIC's word for it.
inline bool parse_plain_ipv4(const std::uint8_t* frame, unsigned readable, std::uint32_t length,
                             bool checksum_good, InterfaceId in, Summary& summary) {
    constexpr std::uint32_t ipv4_with_no_options = 0x450008;  // EtherType, version and header length
    if (readable <= ethernet::size + ipv4::size + tcp::flags) return false;
    if ((load<std::uint32_t>(frame + ethernet::type) & 0xffffff) != ipv4_with_no_options) return false;

    const std::uint8_t* ip = frame + ethernet::size;
    const std::uint8_t protocol = ip[ipv4::protocol];
    const unsigned total = load_be16(ip + ipv4::total_length);
    if ((load<std::uint16_t>(ip + ipv4::fragment) & swap16(ipv4::more_fragments | ipv4::offset_mask)) != 0)
        return false;
    if (!plain::is_tcp_or_udp(protocol)) return false;
    if (total < ipv4::size + plain::least_transport_length(protocol) || total + ethernet::size > length)
        return false;
    if (!checksum_good) {
        const auto word = [ip](unsigned i) { return std::uint64_t{load<std::uint32_t>(ip + 4 * i)}; };
        if ((word(0) + word(1) + word(2) + word(3) + word(4)) % 0xffff != 0) return false;
    }

    store(&summary, load<std::uint64_t>(ip + ipv4::src));
    summary.key.src_tail = summary.key.dst_tail = {};
    plain::finish(summary, ip + ipv4::size, protocol, FlowKey::has_ports, in, total);
    return true;
}

inline bool parse_plain_ipv6(const std::uint8_t* frame, unsigned readable, std::uint32_t length,
                             InterfaceId in, Summary& summary) {
    constexpr std::uint32_t ipv6_version = 0x60dd86;  // EtherType and version
    if (readable <= ethernet::size + ipv6::size + tcp::flags) return false;
    if ((load<std::uint32_t>(frame + ethernet::type) & 0xf0ffff) != ipv6_version) return false;

    const std::uint8_t* ip = frame + ethernet::size;
    const std::uint8_t protocol = ip[ipv6::next_header];
    const unsigned total = ipv6::size + load_be16(ip + ipv6::payload_length);
    if (!plain::is_tcp_or_udp(protocol) || total > 0xffff) return false;
    if (total < ipv6::size + plain::least_transport_length(protocol) || total + ethernet::size > length)
        return false;

    summary.key.set_addresses(Family::ipv6, ip + ipv6::src, ip + ipv6::dst);
    plain::finish(summary, ip + ipv6::size, protocol, FlowKey::has_ports | FlowKey::ipv6, in, total);
    return true;
}

}  // namespace sluice::packet
