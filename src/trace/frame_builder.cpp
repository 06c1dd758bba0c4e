#include "sluice/trace/frame_builder.hpp"

#include <algorithm>
#include <utility>

#include "sluice/arch/crc32c.hpp"
#include "sluice/packet/checksum.hpp"
#include "sluice/packet/headers.hpp"

namespace sluice::trace {
namespace {

using packet::FlowKey;
using packet::Protocol;
using packet::store_be16;
using Room = std::span<std::uint8_t>;

constexpr unsigned ipv6_fragment_header_size = 8;
/// In bytes. It lies past any TCP header, since the parser refuses a fragment that could overwrite the flags.
constexpr unsigned later_fragment_offset = 64;

std::size_t network_header_size(const FlowKey& key) {
    if (!key.has(FlowKey::ipv6)) return packet::ipv4::size;
    return packet::ipv6::size + (key.has(FlowKey::later_fragment) ? ipv6_fragment_header_size : 0);
}

std::size_t transport_header_size(const FlowKey& key) {
    if (key.has(FlowKey::later_fragment)) return 0;
    switch (key.protocol) {
        case Protocol::tcp: return packet::tcp::size;
        case Protocol::sctp: return 12;
        case Protocol::udp:
        case Protocol::icmp:
        case Protocol::icmpv6: return packet::udp::size;
    }
    return 0;
}

void write_ipv4(Room ip, const FlowKey& key, std::uint8_t ttl) {
    namespace field = packet::ipv4;
    ip[0] = 0x45;
    store_be16(&ip[field::total_length], ip.size());
    store_be16(&ip[field::fragment], key.has(FlowKey::later_fragment) ? later_fragment_offset / 8 : 0);
    ip[field::ttl] = ttl;
    ip[field::protocol] = static_cast<std::uint8_t>(key.protocol);
    packet::store(&ip[field::src], key.src_head);
    packet::store(&ip[field::dst], key.dst_head);
    packet::set_ipv4_checksum(ip.data());
}

void write_ipv6(Room ip, const FlowKey& key, std::uint8_t hop_limit) {
    namespace field = packet::ipv6;
    ip[0] = 0x60;
    store_be16(&ip[field::payload_length], ip.size() - field::size);
    ip[field::next_header] = static_cast<std::uint8_t>(key.protocol);
    ip[field::hop_limit] = hop_limit;
    packet::store(&ip[field::src], key.src().bytes);
    packet::store(&ip[field::dst], key.dst().bytes);
    if (key.has(FlowKey::later_fragment)) {
        constexpr std::uint8_t fragment_header = 44;
        ip[field::size] = std::exchange(ip[field::next_header], fragment_header);
        store_be16(&ip[field::size + 2], later_fragment_offset);
    }
}

/// RFC 9260 appendix A.
void set_sctp_checksum(Room segment) {
    packet::store(&segment[8], arch::crc32c(segment));
}

void write_transport(Room segment, const FlowKey& key, const FrameOptions& options) {
    const auto set_checksum = [&](std::size_t at) {
        packet::Checksum sum;
        if (key.protocol != Protocol::icmp)
            sum.add_pseudo_header(key.src(), key.dst(), key.protocol, segment.size());
        const std::uint16_t value = sum.add(segment).value();
        store_be16(&segment[at], value == 0 && key.protocol == Protocol::udp ? 0xffff : value);
    };
    packet::store(segment.data(), key.sport_be);
    packet::store(&segment[2], key.dport_be);
    if (key.protocol == Protocol::tcp) {
        constexpr unsigned window = 14;
        packet::store_be32(&segment[packet::tcp::sequence], options.tcp_sequence);
        segment[packet::tcp::data_offset] = packet::tcp::size / 4 << 4;
        segment[packet::tcp::flags] = options.tcp_flags;
        store_be16(&segment[window], 0xffff);
        set_checksum(packet::tcp::checksum);
    } else if (key.protocol == Protocol::udp) {
        store_be16(&segment[packet::udp::length], segment.size());
        set_checksum(packet::udp::checksum);
    } else if (key.protocol == Protocol::sctp) {
        set_sctp_checksum(segment);
    } else {
        segment[0] = key.protocol == Protocol::icmp ? 8 : 128;
        set_checksum(2);
    }
}

}  // namespace

std::vector<std::uint8_t> build_frame(const FlowKey& key, const FrameOptions& options) {
    const std::size_t transport_at = packet::ethernet::size + network_header_size(key);
    const std::size_t payload_at = transport_at + transport_header_size(key);
    std::vector<std::uint8_t> frame(std::max(options.length, payload_at + options.payload.size()));
    std::copy(options.payload.begin(), options.payload.end(), frame.data() + payload_at);

    const bool is_ipv6 = key.has(FlowKey::ipv6);
    packet::store(&frame[packet::ethernet::dst], options.dst_mac.bytes);
    packet::store(&frame[packet::ethernet::src], options.src_mac.bytes);
    store_be16(&frame[packet::ethernet::type],
               static_cast<std::uint16_t>(is_ipv6 ? packet::EtherType::ipv6 : packet::EtherType::ipv4));
    (is_ipv6 ? write_ipv6 : write_ipv4)(Room{frame}.subspan(packet::ethernet::size), key, options.ttl);
    if (payload_at != transport_at) write_transport(Room{frame}.subspan(transport_at), key, options);
    return frame;
}

}  // namespace sluice::trace
