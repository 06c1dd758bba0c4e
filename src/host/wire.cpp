#include "sluice/host/wire.hpp"

#include <algorithm>
#include <utility>

#include "sluice/packet/checksum.hpp"

namespace sluice::host {
namespace {

using namespace packet;

/// A part of a message, and where it stands in the whole.
struct Piece {
    Bytes bytes;
    std::size_t offset = 0;
    bool more = false;

    [[nodiscard]] bool is_fragment() const { return offset != 0 || more; }
};

Buffer ipv4_header(const Envelope& envelope, const Piece& piece) {
    Buffer ip(ipv4::size);
    ip[0] = 0x45;
    ip[ipv4::tos] = envelope.traffic_class;
    store_be16(&ip[ipv4::total_length], ipv4::size + piece.bytes.size());
    store_be16(&ip[ipv4::id], envelope.id);
    store_be16(&ip[ipv4::fragment], piece.offset / 8 | (piece.more ? ipv4::more_fragments : 0));
    ip[ipv4::ttl] = envelope.hop_limit;
    store(&ip[ipv4::protocol], Protocol::icmp);
    std::memcpy(&ip[ipv4::src], envelope.src.bytes.data(), address_bytes(Family::ipv4));
    std::memcpy(&ip[ipv4::dst], envelope.dst.bytes.data(), address_bytes(Family::ipv4));
    set_ipv4_checksum(ip.data());
    return ip;
}

Buffer ipv6_headers(const Envelope& envelope, const Piece& piece) {
    Buffer ip(ipv6::size + (piece.is_fragment() ? ipv6_fragment::size : 0));
    store_be16(ip.data(), 0x6000 | envelope.traffic_class << 4U);
    store_be16(&ip[ipv6::payload_length], ip.size() - ipv6::size + piece.bytes.size());
    store(&ip[ipv6::next_header], Protocol::icmpv6);
    ip[ipv6::hop_limit] = envelope.hop_limit;
    store(&ip[ipv6::src], envelope.src.bytes);
    store(&ip[ipv6::dst], envelope.dst.bytes);
    if (piece.is_fragment()) {
        std::uint8_t* fragment = &ip[ipv6::size];
        fragment[0] = std::exchange(ip[ipv6::next_header], ipv6_fragment::protocol);
        store_be16(fragment + ipv6_fragment::offset, piece.offset | (piece.more ? 1 : 0));
        store_be32(fragment + ipv6_fragment::id, envelope.id);
    }
    return ip;
}

}  // namespace

MacAddress Arrival::from() const {
    return load<MacAddress>(&frame[ethernet::src]);
}

MacAddress Arrival::to() const {
    return load<MacAddress>(&frame[ethernet::dst]);
}

EtherType Arrival::type() const {
    return EtherType{load_be16(&frame[payload_offset - sizeof(EtherType)])};
}

std::optional<Datagram> Datagram::in(const Arrival& arrival) {
    const EtherType type = arrival.type();
    if (type != EtherType::ipv4 && type != EtherType::ipv6) return std::nullopt;
    const Bytes bytes = arrival.payload();
    const ParsedIp parsed =
        parse_ip(type == EtherType::ipv4 ? Family::ipv4 : Family::ipv6, bytes, bytes.size(), Origin::wire);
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

std::vector<Buffer> icmp_frames(const Envelope& envelope, Buffer message, std::uint32_t mtu) {
    store_be16(&message[icmp::checksum], 0);
    store_be16(&message[icmp::checksum], icmp_checksum(envelope.src, envelope.dst, message));

    const bool is_ipv4 = envelope.src.family == Family::ipv4;
    std::size_t room = mtu - (is_ipv4 ? ipv4::size : ipv6::size);
    if (message.size() > room) room = (room - (is_ipv4 ? 0 : ipv6_fragment::size)) / 8 * 8;

    std::vector<Buffer> frames;
    for (std::size_t at = 0; at < message.size(); at += room) {
        const std::size_t left = message.size() - at;
        const Piece piece{Bytes{message}.subspan(at, std::min(room, left)), at, left > room};
        Buffer ip = is_ipv4 ? ipv4_header(envelope, piece) : ipv6_headers(envelope, piece);
        ip.insert(ip.end(), piece.bytes.begin(), piece.bytes.end());
        frames.push_back(
            ethernet_frame(envelope.from, envelope.to, is_ipv4 ? EtherType::ipv4 : EtherType::ipv6, ip));
    }
    return frames;
}

}  // namespace sluice::host
