#include "sluice/host/frame.hpp"

#include <algorithm>
#include <array>
#include <bit>
#include <cstring>
#include <utility>

#include "sluice/packet/checksum.hpp"
#include "sluice/packet/ethernet.hpp"

namespace sluice::host {
namespace {

using namespace packet;

/// A part of a message, or all of it, with its offset.
struct Fragment {
    Bytes bytes;
    std::size_t offset = 0;
    bool more = false;

    [[nodiscard]] bool is_partial() const { return offset != 0 || more; }
};

Buffer ipv4_header(const IcmpHeaders& headers, const Fragment& part, Protocol protocol = Protocol::icmp) {
    Buffer ip(ipv4::size);
    ip[0] = 0x45;
    ip[ipv4::tos] = headers.traffic_class;
    store_be16(&ip[ipv4::total_length], ipv4::size + part.bytes.size());
    store_be16(&ip[ipv4::id], headers.id);
    store_be16(&ip[ipv4::fragment], part.offset / 8 | (part.more ? ipv4::more_fragments : 0));
    ip[ipv4::ttl] = headers.hop_limit;
    store(&ip[ipv4::protocol], protocol);
    std::memcpy(&ip[ipv4::src], headers.src.bytes.data(), address_bytes(Family::ipv4));
    std::memcpy(&ip[ipv4::dst], headers.dst.bytes.data(), address_bytes(Family::ipv4));
    set_ipv4_checksum(ip.data());
    return ip;
}

Buffer ipv6_headers(const IcmpHeaders& headers, const Fragment& part, Protocol protocol = Protocol::icmpv6) {
    Buffer ip(ipv6::size + (part.is_partial()      ? ipv6_fragment::size
                            : headers.router_alert ? router_alert::header_size
                                                   : 0));
    store_be16(ip.data(), 0x6000 | headers.traffic_class << 4U);
    store_be16(&ip[ipv6::payload_length], ip.size() - ipv6::size + part.bytes.size());
    store(&ip[ipv6::next_header], protocol);
    ip[ipv6::hop_limit] = headers.hop_limit;
    store(&ip[ipv6::src], headers.src.bytes);
    store(&ip[ipv6::dst], headers.dst.bytes);
    if (part.is_partial()) {
        std::uint8_t* fragment = &ip[ipv6::size];
        fragment[0] = std::exchange(ip[ipv6::next_header], ipv6_fragment::protocol);
        store_be16(fragment + ipv6_fragment::offset, part.offset | (part.more ? 1 : 0));
        store_be32(fragment + ipv6_fragment::id, headers.id);
    } else if (headers.router_alert) {
        // The option's value is 0, for MLD. An empty PadN option fills the header.
        const std::uint8_t next = std::exchange(ip[ipv6::next_header], router_alert::hop_by_hop);
        store(&ip[ipv6::size], std::array<std::uint8_t, router_alert::header_size>{
                                   next, 0, router_alert::option, 2, 0, 0, 1, 0});
    }
    return ip;
}

}  // namespace

MacAddress ReceivedFrame::src_mac() const {
    return load<MacAddress>(&frame[ethernet::src]);
}

MacAddress ReceivedFrame::dst_mac() const {
    return load<MacAddress>(&frame[ethernet::dst]);
}

EtherType ReceivedFrame::type() const {
    return EtherType{load_be16(&frame[payload_offset - sizeof(EtherType)])};
}

std::optional<Datagram> Datagram::parse(const ReceivedFrame& received) {
    const EtherType type = received.type();
    if (!ip_family(type)) return std::nullopt;
    const Bytes bytes = received.payload();
    const ParsedIp parsed = parse_ip(*ip_family(type), bytes, bytes.size(), Origin::wire);
    if (is_drop(parsed.fate)) return std::nullopt;
    return Datagram{bytes.first(parsed.length), parsed};
}

std::uint16_t icmp_checksum(const IpAddress& src, const IpAddress& dst, Bytes message) {
    Checksum sum;
    if (src.family == Family::ipv6) sum.add_pseudo_header(src, dst, Protocol::icmpv6, message.size());
    return sum.add(message).value();
}

Buffer ethernet_frame(const MacAddress& from, const MacAddress& to, EtherType type, Bytes payload) {
    constexpr std::size_t shortest = 60;
    Buffer frame(std::max(shortest, ethernet::size + payload.size()));
    store(&frame[ethernet::dst], to);
    store(&frame[ethernet::src], from);
    store_be16(&frame[ethernet::type], static_cast<std::uint16_t>(type));
    std::ranges::copy(payload, &frame[ethernet::size]);
    return frame;
}

std::vector<Buffer> icmp_frames(const IcmpHeaders& headers, Buffer message, std::uint32_t mtu) {
    store_be16(&message[icmp::checksum], 0);
    store_be16(&message[icmp::checksum], icmp_checksum(headers.src, headers.dst, message));

    const bool is_ipv4 = headers.src.family == Family::ipv4;
    std::size_t room = mtu - (is_ipv4 ? ipv4::size : ipv6::size);
    if (message.size() > room) room = (room - (is_ipv4 ? 0 : ipv6_fragment::size)) / 8 * 8;

    std::vector<Buffer> frames;
    for (std::size_t at = 0; at < message.size(); at += room) {
        const std::size_t left = message.size() - at;
        const Fragment part{Bytes{message}.subspan(at, std::min(room, left)), at, left > room};
        Buffer ip = is_ipv4 ? ipv4_header(headers, part) : ipv6_headers(headers, part);
        ip.insert(ip.end(), part.bytes.begin(), part.bytes.end());
        frames.push_back(ethernet_frame(headers.src_mac, headers.dst_mac,
                                        is_ipv4 ? EtherType::ipv4 : EtherType::ipv6, ip));
    }
    return frames;
}

std::optional<Buffer> reset_frame(const Datagram& segment, const MacAddress& from, const MacAddress& to) {
    const Bytes theirs = segment.message();
    const std::uint8_t flags = segment.parsed.summary.tcp_flags;
    if (theirs.size() < tcp::size || (flags & tcp_rst) != 0) return std::nullopt;
    Buffer reset(tcp::size);
    store(reset.data(), std::array{segment.key().dport_be, segment.key().sport_be});
    reset[tcp::data_offset] = tcp::size / 4 << 4U;
    if ((flags & tcp_ack) != 0) {
        store_be32(&reset[tcp::sequence], load_be32(&theirs[tcp::acknowledgment]));
        reset[tcp::flags] = tcp_rst;
    } else {
        const std::uint32_t length = segment.parsed.length - segment.parsed.payload_offset +
                                     std::popcount<unsigned>(flags & (tcp_syn | tcp_fin));
        store_be32(&reset[tcp::acknowledgment], load_be32(&theirs[tcp::sequence]) + length);
        reset[tcp::flags] = tcp_rst | tcp_ack;
    }
    const IcmpHeaders headers{.src = segment.key().dst(), .dst = segment.key().src()};
    store_be16(&reset[tcp::checksum],
               Checksum{}
                   .add_pseudo_header(headers.src, headers.dst, Protocol::tcp, reset.size())
                   .add(reset)
                   .value());
    const bool is_ipv4 = headers.src.family == Family::ipv4;
    Buffer ip = is_ipv4 ? ipv4_header(headers, {reset}, Protocol::tcp)
                        : ipv6_headers(headers, {reset}, Protocol::tcp);
    ip.insert(ip.end(), reset.begin(), reset.end());
    return ethernet_frame(from, to, is_ipv4 ? EtherType::ipv4 : EtherType::ipv6, ip);
}

}  // namespace sluice::host
