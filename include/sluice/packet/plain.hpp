#pragma once

#include "sluice/arch/scalar.hpp"
#include "sluice/arch/vector128.hpp"
#include "sluice/packet/headers.hpp"
#include "sluice/packet/parse.hpp"

/// Shortcuts for the frames that nearly all traffic consists of: untagged, unfragmented TCP or UDP with no
/// IP options or extension headers. They accept only what parse_ip() accepts, and give the same summary.
/// They leave its hash alone.
namespace sluice::packet {

namespace plain {

/// The EtherType, the version and the header length, as they lie in memory.
inline constexpr std::uint32_t ipv4_with_no_options = 0x450008;

/// The CPU cannot predict whether a packet is TCP or UDP, so a table replaces that branch.
struct Transport {
    std::uint32_t header_size = 1U << 16;  ///< No packet of another protocol is long enough.
    std::uint8_t tcp_flags_mask = 0;
};

inline constexpr auto transports = [] {
    std::array<Transport, 256> by_protocol;
    by_protocol.fill({});
    by_protocol[static_cast<std::size_t>(Protocol::tcp)] = {tcp::size, 0xff};
    by_protocol[static_cast<std::size_t>(Protocol::udp)] = {udp::size, 0};
    return by_protocol;
}();

/// A key's head, of which only the flags and the interface are set.
inline arch::Vector128 flags_and_interface(std::uint16_t flags, InterfaceId in) {
    return arch::Vector128(arch::Uint32x4{0, 0, 0, static_cast<std::uint32_t>(in) << 16 | flags << 8});
}

/// Builds the rest of a key's head with one shuffle. The 16 bytes from the TTL on hold the protocol, the
/// addresses and the ports.
inline arch::Vector128 ipv4_key_head(const std::uint8_t* ip) {
    const arch::Int8x16 to_key{4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15, 1, -1, -1, -1};
    return arch::shuffle_bytes(arch::load_vector(ip + ipv4::ttl), to_key);
}

/// Fills in every field of `summary` except the key and the hash.
inline void finish(Summary& summary, std::uint8_t tcp_flags, unsigned ip_length) {
    summary.ip_length = ip_length;
    summary.tcp_flags = tcp_flags;
    summary.ip_offset = ethernet::size;
}

inline bool sums_to_zero(const std::uint8_t* ip) {
    const std::uint64_t sum = arch::ones_complement_sum(load<std::uint64_t>(ip), load<std::uint64_t>(ip + 8),
                                                        load<std::uint32_t>(ip + 16));
    // Multiplying by the inverse of 0xffff divides its multiples by it, and makes any other number larger.
    constexpr std::uint64_t inverse = 0xfffe'fffe'fffe'ffff;
    static_assert(inverse * 0xffff == 1);
    return sum * inverse <= UINT64_MAX / 0xffff;
}

}  // namespace plain

/// Fills `summary` and returns true if the frame is plain IPv4. The frame has `length` bytes, of which the
/// first `readable` are contiguous. `checksum_good` says that the NIC has verified the header checksum.
inline bool parse_plain_ipv4(const std::uint8_t* frame, unsigned readable, std::uint32_t length,
                             bool checksum_good, InterfaceId in, Summary& summary) {
    if (readable <= ethernet::size + ipv4::size + tcp::flags) return false;
    if ((load<std::uint32_t>(frame + ethernet::type) & 0xffffff) != plain::ipv4_with_no_options) return false;

    const std::uint8_t* ip = frame + ethernet::size;
    if ((load<std::uint16_t>(ip + ipv4::fragment) & swap16(ipv4::more_fragments | ipv4::offset_mask)) != 0)
        return false;
    if (!checksum_good && !plain::sums_to_zero(ip)) return false;
    const plain::Transport& transport = plain::transports[ip[ipv4::protocol]];
    const unsigned total = load_be32(ip) & 0xffff;
    if (total < ipv4::size + transport.header_size || total + ethernet::size > length) return false;

    const arch::Vector128 head = plain::ipv4_key_head(ip);
    plain::finish(summary, ip[ipv4::size + tcp::flags] & transport.tcp_flags_mask, total);
    store(&summary.key, head | plain::flags_and_interface(FlowKey::has_ports, in));
    auto* const tails = reinterpret_cast<char*>(&summary.key) + FlowKey::head_bytes;
    store(tails, arch::Vector128{});
    store(tails + sizeof(arch::Vector128), std::uint64_t{0});
    return true;
}

inline bool parse_plain_ipv6(const std::uint8_t* frame, unsigned readable, std::uint32_t length,
                             InterfaceId in, Summary& summary) {
    constexpr std::uint32_t ipv6_version = 0x60dd86;  // EtherType and version
    if (readable <= ethernet::size + ipv6::size + tcp::flags) return false;
    if ((load<std::uint32_t>(frame + ethernet::type) & 0xf0ffff) != ipv6_version) return false;

    const std::uint8_t* ip = frame + ethernet::size;
    const std::uint8_t protocol = ip[ipv6::next_header];
    const plain::Transport& transport = plain::transports[protocol];
    const unsigned total = ipv6::size + load_be16(ip + ipv6::payload_length);
    if (total < ipv6::size + transport.header_size || total > 0xffff || total + ethernet::size > length)
        return false;

    plain::finish(summary, ip[ipv6::size + tcp::flags] & transport.tcp_flags_mask, total);
    // The key is written in whole vectors, which the hash and the cache can then read without a stall.
    const auto src = arch::Uint32x4(arch::load_vector(ip + ipv6::src));
    const auto dst = arch::Uint32x4(arch::load_vector(ip + ipv6::dst));
    const arch::Uint32x4 rest{load<std::uint32_t>(ip + ipv6::size), protocol};
    const auto head =
        __builtin_shufflevector(__builtin_shufflevector(src, dst, 0, 4, 1, 5), rest, 0, 1, 4, 5);
    auto* const key = reinterpret_cast<char*>(&summary.key);
    store(key, arch::Vector128(head) | plain::flags_and_interface(FlowKey::has_ports | FlowKey::ipv6, in));
    store(key + FlowKey::head_bytes, __builtin_shufflevector(src, dst, 1, 2, 3, 5));
    store(key + 2 * FlowKey::head_bytes, load<std::uint64_t>(ip + ipv6::dst + 8));
    return true;
}

}  // namespace sluice::packet
