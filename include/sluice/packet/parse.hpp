#pragma once

#include <cstdint>

#include "sluice/packet/fate.hpp"
#include "sluice/packet/flow_key.hpp"
#include "sluice/packet/hash.hpp"

namespace sluice::packet {

enum TcpFlag : std::uint8_t { tcp_fin = 1, tcp_syn = 2, tcp_rst = 4, tcp_psh = 8, tcp_ack = 16 };

/// What the stages of the packet path know of a packet. The cache sees nothing else.
struct alignas(16) Summary {
    FlowKey key;
    FlowHash hash{};
    std::uint16_t ip_length = 0;  ///< Header and payload; 65535 for anything longer.
    std::uint8_t tcp_flags = 0;   ///< Zero for other protocols.
    std::uint8_t ip_offset = 0;   ///< Where the IP header starts in the frame.
};
static_assert(sizeof(Summary) == 48);

/// Where a packet came from. Packets from a capture are validated less strictly.
enum class Origin : std::uint8_t {
    wire,
    capture,  ///< May be cut by a snap length, with checksums and lengths left to offload.
};

inline constexpr unsigned max_extension_headers = 8;

/// A fragment's place in its datagram.
struct FragmentPlace {
    std::uint32_t id = 0;
    std::uint16_t offset = 0;  ///< In bytes, like `length`.
    std::uint16_t length = 0;
    bool last = false;
};

/// Returns a key that identifies a fragment's datagram: its addresses, and its IP id in the port fields. The
/// protocol is included only for IPv4 (RFC 791 section 3.2, RFC 8200 section 4.5).
inline FlowKey datagram_of(const FlowKey& fragment, std::uint32_t id) {
    FlowKey datagram = FlowKey::of(fragment.src(), fragment.dst(), {});
    if (!fragment.has(FlowKey::ipv6)) datagram.protocol = fragment.protocol;
    datagram.sport_be = id >> 16;
    datagram.dport_be = id & 0xffff;
    return datagram;
}

struct ParsedIp {
    /// `forward` for a valid packet, `local` for neighbour discovery or an MLD query, else the drop reason.
    Fate fate = Fate::forward;
    /// Whether the addresses could be read. If so, the key is filled as far as it could be, whatever `fate`.
    bool has_key = false;
    bool fragment = false;  ///< Any fragment, the first included.
    Summary summary;        ///< Without the hash, `ip_offset` and `key.in`.
    /// The two offsets count from the start of the IP header. The payload follows the TCP or UDP header, and
    /// for other protocols the offsets are equal. In a capture they may lie beyond the captured bytes.
    std::uint32_t transport_offset = 0;
    std::uint32_t payload_offset = 0;
    std::uint32_t length = 0;
    FragmentPlace place;  ///< Valid only if `fragment` is true.
};

/// Whether a message of this type quotes the packet that caused it: RFC 792, and RFC 4443 section 2.1.
inline bool is_icmp_error(const FlowKey& key, std::uint8_t type) {
    if (key.protocol != icmp_of(key.family())) return false;
    return key.has(FlowKey::ipv6) ? type < 128 : (type >= 3 && type <= 5) || type == 11 || type == 12;
}

/// Whether IPv6 has an extension header of this number, which parse_ip() skips. AH is one.
bool is_ipv6_extension(Protocol protocol);

/// Parses and validates an IP packet. `wire_length` is its length on the wire, from the IP header on and with
/// link padding. `bytes` may be shorter, and nothing outside it is read. The TTL is not checked.
ParsedIp parse_ip(Family family, Bytes bytes, std::uint32_t wire_length, Origin origin);

}  // namespace sluice::packet
