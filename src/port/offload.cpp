#include "sluice/port/offload.hpp"

#include <algorithm>
#include <cstring>
#include <utility>

#include "sluice/arch/crc32c.hpp"
#include "sluice/packet/checksum.hpp"
#include "sluice/packet/ethernet.hpp"
#include "sluice/packet/headers.hpp"

namespace sluice::port {
namespace {

constexpr unsigned sctp_checksum = 8;

/// RFC 9260 appendix A.
void set_sctp_crc(FrameBytes message) {
    packet::store(&message[sctp_checksum], std::uint32_t{0});
    packet::store(&message[sctp_checksum], arch::crc32c(message));
}

/// In UDP a zero field means "no checksum", so a sum of zero is sent as all ones.
void store_checksum(FrameBytes message, unsigned field, std::uint16_t sum) {
    packet::store_be16(&message[field], sum == 0 && field == packet::udp::checksum ? 0xffff : sum);
}

unsigned checksum_field(packet::Protocol protocol) {
    return protocol == packet::Protocol::tcp ? packet::tcp::checksum : packet::udp::checksum;
}

/// The last address on the route in an IPv6 routing header, if it has segments left and a known type.
std::optional<packet::IpAddress> end_of_route(packet::Bytes header, packet::IpAddress dst) {
    enum Type : std::uint8_t { source_route = 0, mobile_ipv6 = 2, rpl = 3, segment_routing = 4 };
    constexpr unsigned type = 2, segments_left = 3, rpl_elided = 4, rpl_padding = 5, fixed_size = 8;
    if (header[segments_left] == 0) return std::nullopt;

    const packet::Bytes list = header.subspan(fixed_size);
    std::size_t size = dst.bytes.size();
    std::size_t after = 0;  // Bytes of the list that follow the address.
    switch (header[type]) {
        case source_route:
        case mobile_ipv6: after = list.size() % size; break;
        case rpl:  // RFC 6554 leaves out the first bytes, which are those of the IPv6 header's destination.
            size -= header[rpl_elided] & 0xfU;
            after = header[rpl_padding] >> 4U;
            break;
        case segment_routing:  // RFC 8754 lists the last segment first.
            after = list.size() - std::min(size, list.size());
            break;
        default: return std::nullopt;
    }
    if (size + after > list.size()) return std::nullopt;
    std::ranges::copy(list.last(size + after).first(size), dst.bytes.end() - size);
    return dst;
}

/// A valid, unfragmented IP packet within a frame.
struct IpPacket {
    std::size_t at;
    packet::ParsedIp parsed;

    [[nodiscard]] const packet::FlowKey& key() const { return parsed.summary.key; }
    [[nodiscard]] std::size_t transport() const { return at + parsed.transport_offset; }
};

/// The destination in the pseudo-header (RFC 8200 section 8.1).
packet::IpAddress final_destination(packet::Bytes frame, const IpPacket& ip) {
    constexpr std::uint8_t routing = 43, authentication = 51;
    packet::IpAddress dst = ip.key().dst();
    if (dst.family == packet::Family::ipv4) return dst;
    std::uint8_t kind = frame[ip.at + packet::ipv6::next_header];
    // parse_ip() has checked that each extension header lies inside the packet.
    for (std::size_t at = ip.at + packet::ipv6::size; at < ip.transport();) {
        std::size_t length = kind == authentication ? (frame[at + 1] + 2U) * 4 : (frame[at + 1] + 1U) * 8;
        if (kind == packet::ipv6_fragment::protocol) length = packet::ipv6_fragment::size;
        if (kind == routing) dst = end_of_route(frame.subspan(at, length), dst).value_or(dst);
        kind = frame[at];
        at += length;
    }
    return dst;
}

/// As in a capture, the packet's length and header checksum may be left to offload.
std::optional<IpPacket> ip_packet_at(packet::Bytes frame, std::size_t at, packet::Family family) {
    const packet::Bytes ip = frame.subspan(at);
    const packet::ParsedIp parsed = packet::parse_ip(family, ip, ip.size(), packet::Origin::capture);
    if (parsed.fate != packet::Fate::forward || parsed.fragment) return std::nullopt;
    return IpPacket{at, parsed};
}

std::optional<IpPacket> outermost_ip(packet::Bytes frame) {
    const auto link = packet::parse_ethernet(frame);
    if (!link || !ip_family(link->type)) return std::nullopt;
    return ip_packet_at(frame, link->length, *ip_family(link->type));
}

/// Finds the packet inside a tunnel without knowing the tunnel's format: it starts at `from` or later, its
/// headers end at `transport`, and its length reaches the end of the frame.
std::optional<IpPacket> inner_ip(packet::Bytes frame, std::size_t from, std::size_t transport) {
    using namespace packet;
    // Options and extension headers come in multiples of four bytes.
    for (std::size_t headers = ipv4::size; from + headers <= transport; headers += 4) {
        const std::size_t at = transport - headers;
        const bool is_ipv4 = frame[at] >> 4 == 4;
        const std::size_t length = is_ipv4 ? load_be16(&frame[at + ipv4::total_length])
                                           : load_be16(&frame[at + ipv6::payload_length]) + ipv6::size;
        if (at + length != frame.size()) continue;
        const auto ip = ip_packet_at(frame, at, is_ipv4 ? Family::ipv4 : Family::ipv6);
        if (ip && ip->transport() == transport) return ip;
    }
    return std::nullopt;
}

void finish_transport(FrameBytes segment, const packet::IpAddress& src, const packet::IpAddress& final_dst,
                      packet::Protocol protocol, std::size_t transport) {
    using namespace packet;
    const FrameBytes message = segment.subspan(transport);
    const unsigned field = checksum_field(protocol);
    store_be16(&message[field], 0);
    store_checksum(
        message, field,
        Checksum{}.add_pseudo_header(src, final_dst, protocol, message.size()).add(message).value());
}

}  // namespace

bool finish_checksum(FrameBytes frame, PartialChecksum partial) {
    const bool is_sctp = partial.offset == sctp_checksum;
    if (std::size_t{partial.start} + partial.offset + (is_sctp ? 4 : 2) > frame.size()) return false;
    const FrameBytes message = frame.subspan(partial.start);
    if (is_sctp) {
        set_sctp_crc(message);
    } else {
        store_checksum(message, partial.offset, packet::Checksum{}.add(message).value());
    }
    return true;
}

std::optional<PartialChecksum> find_partial_checksum(packet::Bytes frame) {
    const auto ip = outermost_ip(frame);
    if (!ip || ip->at + ip->parsed.length != frame.size()) return std::nullopt;  // A NIC has padded it.
    const packet::FlowKey& key = ip->key();
    if (key.protocol != packet::Protocol::tcp && key.protocol != packet::Protocol::udp) return std::nullopt;
    const packet::Bytes message = frame.subspan(ip->transport());
    const std::uint16_t field = checksum_field(key.protocol);
    const packet::IpAddress dst = final_destination(frame, *ip);
    const std::uint16_t seed =
        ~packet::Checksum{}.add_pseudo_header(key.src(), dst, key.protocol, message.size()).value();
    if (packet::load_be16(&message[field]) != seed) return std::nullopt;
    return PartialChecksum{static_cast<std::uint16_t>(ip->transport()), field};
}

void compute_checksum(FrameBytes frame) {
    const auto ip = outermost_ip(frame);
    if (!ip || ip->parsed.payload_offset == ip->parsed.transport_offset) return;
    const packet::FlowKey& key = ip->key();
    finish_transport(frame.first(ip->at + ip->parsed.length), key.src(), final_destination(frame, *ip),
                     key.protocol, ip->transport());
}

std::optional<Segmenter> Segmenter::of(FrameBytes frame, packet::Protocol protocol,
                                       std::uint16_t segment_size, std::optional<std::size_t> transport) {
    const auto ip = outermost_ip(frame);
    if (!ip || segment_size == 0) return std::nullopt;
    const packet::FlowKey& key = ip->key();
    Segmenter segmenter;
    segmenter.frame_ = frame = frame.first(ip->at + ip->parsed.length);
    segmenter.protocol_ = protocol;
    segmenter.segment_size_ = segment_size;
    segmenter.transport_ = transport.value_or(ip->transport());
    segmenter.inner_ = {ip->at, key.src(), final_destination(frame, *ip)};

    const bool is_tcp = protocol == packet::Protocol::tcp;
    const std::size_t min_header = is_tcp ? packet::tcp::size : packet::udp::size;
    if (segmenter.transport_ + min_header > frame.size()) return std::nullopt;
    const std::size_t header =
        is_tcp ? (frame[segmenter.transport_ + packet::tcp::data_offset] >> 4U) * 4 : min_header;
    segmenter.headers_ = segmenter.transport_ + header;
    if (header < min_header || segmenter.headers_ >= frame.size()) return std::nullopt;
    segmenter.payload_ = frame.size() - segmenter.headers_;
    if (is_tcp) segmenter.tcp_flags_ = frame[segmenter.transport_ + packet::tcp::flags];

    if (segmenter.transport_ == ip->transport())
        return key.protocol == protocol ? std::optional{segmenter} : std::nullopt;
    const auto inner = inner_ip(frame, ip->at + ip->parsed.payload_offset, segmenter.transport_);
    if (!inner) return std::nullopt;
    segmenter.outer_ =
        std::exchange(segmenter.inner_, {inner->at, inner->key().src(), final_destination(frame, *inner)});
    if (key.protocol == packet::Protocol::udp) segmenter.outer_udp_ = ip->transport();
    return segmenter;
}

packet::Bytes Segmenter::next() {
    const std::size_t size = std::min(segment_size_, payload_ - taken_);
    const FrameBytes segment = frame_.subspan(taken_, headers_ + size);
    if (taken_ != 0) std::memmove(segment.data(), segment.data() - segment_size_, headers_);

    update_ip(segment, inner_);
    if (protocol_ == packet::Protocol::tcp) update_tcp(segment, taken_ + size == payload_);
    if (protocol_ == packet::Protocol::udp)
        packet::store_be16(&segment[transport_ + packet::udp::length], segment.size() - transport_);
    finish_transport(segment, inner_.src, inner_.final_dst, protocol_, transport_);
    if (outer_) update_ip(segment, *outer_);
    if (outer_udp_) {
        const bool has_checksum = packet::load_be16(&segment[*outer_udp_ + packet::udp::checksum]) != 0;
        packet::store_be16(&segment[*outer_udp_ + packet::udp::length], segment.size() - *outer_udp_);
        if (has_checksum)
            finish_transport(segment, outer_->src, outer_->final_dst, packet::Protocol::udp, *outer_udp_);
    }
    taken_ += size;
    return segment;
}

void Segmenter::update_ip(FrameBytes segment, const IpHeader& ip) const {
    using namespace packet;
    std::uint8_t* header = &segment[ip.at];
    const std::size_t length = segment.size() - ip.at;
    if (ip.src.family == Family::ipv6) return store_be16(header + ipv6::payload_length, length - ipv6::size);
    store_be16(header + ipv4::total_length, length);
    if (taken_ != 0) store_be16(header + ipv4::id, load_be16(header + ipv4::id) + 1);
    set_ipv4_checksum(header);
}

void Segmenter::update_tcp(FrameBytes segment, bool is_last) const {
    using namespace packet;
    constexpr std::uint8_t window_reduced = 0x80;
    std::uint8_t* header = &segment[transport_];
    header[tcp::flags] =
        tcp_flags_ & ~(is_last ? 0 : tcp_fin | tcp_psh) & ~(taken_ == 0 ? 0 : window_reduced);
    if (taken_ != 0) store_be32(header + tcp::sequence, load_be32(header + tcp::sequence) + segment_size_);
}

}  // namespace sluice::port
