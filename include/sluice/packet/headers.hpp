#pragma once

#include <cstdint>

/// Where the fields of each header lie, in bytes from its start.
namespace sluice::packet {

enum class EtherType : std::uint16_t {
    ipv4 = 0x0800,
    arp = 0x0806,
    vlan = 0x8100,
    ipv6 = 0x86dd,
    qinq = 0x88a8
};

namespace ethernet {
inline constexpr unsigned dst = 0, src = 6, type = 12, size = 14, tag_size = 4;
}

namespace ipv4 {
inline constexpr unsigned tos = 1, total_length = 2, id = 4, fragment = 6, ttl = 8, protocol = 9,
                          checksum = 10, src = 12, dst = 16, size = 20;
/// Bits of the `fragment` field. The offset counts eight bytes.
inline constexpr std::uint16_t dont_fragment = 0x4000, more_fragments = 0x2000, offset_mask = 0x1fff;
/// The two options that have no length byte.
inline constexpr std::uint8_t end_of_options = 0, no_operation = 1;

constexpr unsigned header_length(const std::uint8_t* ip) {
    return (ip[0] & 0xfU) * 4;
}
}  // namespace ipv4

namespace ipv6 {
inline constexpr unsigned payload_length = 4, next_header = 6, hop_limit = 7, src = 8, dst = 24, size = 40;
inline constexpr unsigned min_mtu = 1280;
}  // namespace ipv6

namespace ipv6_fragment {
inline constexpr std::uint8_t protocol = 44;
inline constexpr unsigned offset = 2, id = 4, size = 8;
}  // namespace ipv6_fragment

namespace tcp {
inline constexpr unsigned sequence = 4, acknowledgment = 8, data_offset = 12, flags = 13, checksum = 16,
                          size = 20;
}

namespace udp {
inline constexpr unsigned length = 4, checksum = 6, size = 8;
}

}  // namespace sluice::packet
