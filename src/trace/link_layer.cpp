#include "sluice/trace/link_layer.hpp"

#include <algorithm>

#include <fmt/core.h>
#include <pcap/pcap.h>

namespace sluice::trace {
namespace {

using packet::Bytes;
using packet::EtherType;
using packet::load_be16;

constexpr EtherType no_type{0}, mpls{0x8847}, mpls_multicast{0x8848}, pppoe_session{0x8864}, old_qinq{0x9100};
constexpr EtherType longest_802_3_length{1500};
constexpr std::uint16_t ppp_address_and_control = 0xff03;

/// What follows a header of `length` bytes, given the type that the header named.
LinkPayload after(const LinkPayload& outer, std::size_t length, EtherType type) {
    if (outer.bytes.size() < length) return {};
    return {type, outer.bytes.subspan(length), static_cast<std::uint32_t>(outer.wire_length - length)};
}

/// For a header of fixed length that holds an EtherType at `type_at`.
LinkPayload after_typed(const LinkPayload& outer, std::size_t length, std::size_t type_at) {
    if (outer.bytes.size() < length) return {};
    return after(outer, length, EtherType{load_be16(&outer.bytes[type_at])});
}

LinkPayload by_ip_version(LinkPayload payload) {
    const unsigned version = payload.bytes.empty() ? 0 : payload.bytes[0] >> 4;
    payload.type = version == 4 ? EtherType::ipv4 : version == 6 ? EtherType::ipv6 : no_type;
    return payload;
}

LinkPayload after_ethernet(const LinkPayload& outer) {
    return after_typed(outer, packet::ethernet::size, packet::ethernet::type);
}

LinkPayload after_cisco_hdlc(const LinkPayload& outer) {
    return after_typed(outer, 4, 2);
}

/// RFC 1661 section 2. The address and control bytes may be left out, and the protocol cut to one byte.
LinkPayload after_ppp(LinkPayload outer) {
    if (outer.bytes.size() < 2) return {};
    if (outer.bytes[0] == 0x0f || outer.bytes[0] == 0x8f) return after_cisco_hdlc(outer);
    if (load_be16(outer.bytes.data()) == ppp_address_and_control) outer = after(outer, 2, no_type);
    if (outer.bytes.size() < 2) return {};
    const unsigned length = (outer.bytes[0] & 1) != 0 ? 1 : 2;
    switch (length == 1 ? outer.bytes[0] : load_be16(outer.bytes.data())) {
        case 0x21: return after(outer, length, EtherType::ipv4);
        case 0x57: return after(outer, length, EtherType::ipv6);
        case 0x281: return after(outer, length, mpls);
        default: return after(outer, length, no_type);
    }
}

/// The address family is in the capturing host's byte order, and each BSD has its own number for IPv6.
/// Old Linux captures have a PPP or Cisco HDLC header in its place.
LinkPayload after_loopback(const LinkPayload& outer) {
    if (outer.bytes.size() < 4) return {};
    if (load_be16(outer.bytes.data()) == ppp_address_and_control) return after_ppp(outer);
    if (outer.bytes[2] != 0) return after_cisco_hdlc(outer);
    const unsigned family = outer.bytes[0] | outer.bytes[3];
    const bool is_ipv6 = family == 10 || family == 23 || family == 24 || family == 28 || family == 30;
    return after(outer, 4, family == 2 ? EtherType::ipv4 : is_ipv6 ? EtherType::ipv6 : no_type);
}

/// RFC 2684 section 5: routed protocols, and bridged Ethernet.
LinkPayload after_llc_snap(const LinkPayload& outer) {
    if (outer.bytes.size() < 8 || packet::load_be32(outer.bytes.data()) != 0xaaaa0300) return {};
    const std::uint32_t organisation_and_type = packet::load_be32(&outer.bytes[4]);
    if (organisation_and_type >> 16 == 0) return after_typed(outer, 8, 6);
    const bool bridged = organisation_and_type == 0x80c20001 || organisation_and_type == 0x80c20007;
    return bridged ? after_ethernet(after(outer, 10, no_type)) : LinkPayload{};
}

/// Attributes are in the capturing host's byte order, which shows in their types all being below 256.
LinkPayload after_nflog(const LinkPayload& outer) {
    constexpr unsigned payload_attribute = 9;
    const Bytes bytes = outer.bytes;
    for (std::size_t at = 4; at + 4 <= bytes.size();) {
        const bool little_endian = (bytes[at + 2] & 0x3f) != 0;
        const unsigned length =
            little_endian ? packet::load<std::uint16_t>(&bytes[at]) : load_be16(&bytes[at]);
        if (length < 4) break;
        if (bytes[at + (little_endian ? 2 : 3)] == payload_attribute) {
            const Bytes ip = bytes.subspan(at + 4, std::min<std::size_t>(length, bytes.size() - at) - 4);
            return by_ip_version({no_type, ip, std::max(length - 4, claimed_ip_length(ip))});
        }
        at += (length + 3) & ~3U;
    }
    return {};
}

/// Nothing names what is under the last label. Zero there starts a pseudowire's control word (RFC 4385).
LinkPayload after_mpls_label(const LinkPayload& outer) {
    if (outer.bytes.size() < 5) return {};
    const bool bottom_of_stack = (outer.bytes[2] & 1) != 0;
    if (!bottom_of_stack) return after(outer, 4, mpls);
    if (outer.bytes[4] >> 4 == 0) return after_ethernet(after(outer, 8, no_type));
    return by_ip_version(after(outer, 4, no_type));
}

LinkPayload after_shim(const LinkPayload& outer) {
    const EtherType type = outer.type;
    if (type == EtherType::vlan || type == EtherType::qinq || type == old_qinq)
        return after_typed(outer, 4, 2);
    if (type == mpls || type == mpls_multicast) return after_mpls_label(outer);
    if (type == pppoe_session) return after_ppp(after(outer, 6, no_type));
    return type <= longest_802_3_length ? after_llc_snap(outer) : LinkPayload{};
}

std::optional<LinkPayload> after_link_header(LinkType link, const LinkPayload& whole) {
    switch (link) {
        case LinkType::ethernet: return after_ethernet(whole);
        case LinkType::null:
        case LinkType::loop: return after_loopback(whole);
        case LinkType::ppp:
        case LinkType::ppp_hdlc: return after_ppp(whole);
        case LinkType::pppoe: return after(whole, 0, pppoe_session);
        case LinkType::cisco_hdlc: return after_cisco_hdlc(whole);
        case LinkType::llc_snap: return after_llc_snap(whole);
        case LinkType::raw:
        case LinkType::raw_legacy:
        case LinkType::raw_openbsd:
        case LinkType::ipv4:
        case LinkType::ipv6: return by_ip_version(whole);
        case LinkType::linux_cooked: return after_typed(whole, 16, 14);
        case LinkType::linux_cooked2: return after_typed(whole, 20, 0);
        case LinkType::nflog: return after_nflog(whole);
    }
    return std::nullopt;
}

}  // namespace

bool carries_ip(LinkType link) {
    return after_link_header(link, {}).has_value();
}

std::string to_string(LinkType link) {
    const int number = static_cast<int>(link);
    const char* name = pcap_datalink_val_to_name(number);
    return name != nullptr ? fmt::format("{} ({})", name, number) : std::to_string(number);
}

LinkPayload link_payload(const Frame& frame) {
    return after_link_header(frame.link, {no_type, frame.bytes, frame.wire_length}).value_or(LinkPayload{});
}

std::optional<IpPacket> find_ip(const Frame& frame) {
    for (LinkPayload at = link_payload(frame); at.type != no_type; at = after_shim(at)) {
        if (at.type == EtherType::ipv4) return IpPacket{packet::Family::ipv4, at.bytes, at.wire_length};
        if (at.type == EtherType::ipv6) return IpPacket{packet::Family::ipv6, at.bytes, at.wire_length};
    }
    return std::nullopt;
}

std::uint32_t claimed_ip_length(Bytes ip) {
    if (ip.size() < 6) return 0;
    if (ip[0] >> 4 == 4) return load_be16(&ip[packet::ipv4::total_length]);
    return ip[0] >> 4 == 6 ? packet::ipv6::size + load_be16(&ip[packet::ipv6::payload_length]) : 0;
}

}  // namespace sluice::trace
