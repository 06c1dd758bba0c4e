#pragma once

#include <chrono>
#include <functional>
#include <optional>
#include <vector>

#include "sluice/host/report.hpp"
#include "sluice/packet/headers.hpp"
#include "sluice/packet/parse.hpp"

/// Parsing and building frames as plain bytes. Nothing in this folder uses an mbuf, a thread or a clock.
namespace sluice::host {

using Time = std::chrono::steady_clock::time_point;
using Buffer = std::vector<std::uint8_t>;

/// A received frame. It holds at least the link header, which ends with the EtherType at `payload_offset`.
struct ReceivedFrame {
    packet::InterfaceId in{};
    packet::Bytes frame;
    std::size_t payload_offset = packet::ethernet::size;

    [[nodiscard]] packet::MacAddress src_mac() const;
    [[nodiscard]] packet::MacAddress dst_mac() const;
    [[nodiscard]] packet::EtherType type() const;
    [[nodiscard]] packet::Bytes payload() const { return frame.subspan(payload_offset); }
};

/// A valid IP packet, without link padding.
struct Datagram {
    packet::Bytes bytes;
    packet::ParsedIp parsed;

    static std::optional<Datagram> parse(const ReceivedFrame& received);

    [[nodiscard]] const packet::FlowKey& key() const { return parsed.summary.key; }
    /// All that follows the IP headers.
    [[nodiscard]] packet::Bytes message() const { return bytes.subspan(parsed.transport_offset); }
};

/// The Ethernet and IP header fields of an outgoing message. The addresses' family selects ICMP or ICMPv6.
struct IcmpHeaders {
    packet::MacAddress src_mac;
    packet::MacAddress dst_mac;
    packet::IpAddress src;
    packet::IpAddress dst;
    std::uint8_t hop_limit = 64;
    std::uint8_t traffic_class = 0;
    std::uint32_t id = 0;       ///< The fragment identification.
    bool router_alert = false;  ///< For IPv6 messages that fit in one packet.
};

/// Every ICMP message starts with a type, a code, a checksum and one word that depends on the type.
namespace icmp {
inline constexpr unsigned type = 0, code = 1, checksum = 2, word = 4, size = 8;
}

/// IPv6's router alert (RFC 2711), and the hop-by-hop header that holds nothing else.
namespace router_alert {
inline constexpr std::uint8_t hop_by_hop = 0, option = 5;
inline constexpr unsigned header_size = 8;
}  // namespace router_alert

constexpr packet::IpAddress link_scope_group(std::uint8_t number) {
    return {packet::Family::ipv6, {0xff, 2, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, number}};
}
inline constexpr packet::IpAddress all_nodes = link_scope_group(1);
inline constexpr packet::IpAddress all_routers = link_scope_group(2);
inline constexpr packet::IpAddress all_mldv2_routers = link_scope_group(0x16);

/// RFC 4291 section 2.7.1.
constexpr packet::IpAddress solicited_node(const packet::IpAddress& address) {
    const auto& a = address.bytes;
    return {packet::Family::ipv6, {0xff, 2, 0, 0, 0, 0, 0, 0, 0, 0, 0, 1, 0xff, a[13], a[14], a[15]}};
}

/// The MAC of an IPv6 group (RFC 2464 section 7).
constexpr packet::MacAddress multicast_mac(const packet::IpAddress& group) {
    return {{0x33, 0x33, group.bytes[12], group.bytes[13], group.bytes[14], group.bytes[15]}};
}

/// Zero if the message's checksum field is right; else, if that field is zero, what it should be.
std::uint16_t icmp_checksum(const packet::IpAddress& src, const packet::IpAddress& dst,
                            packet::Bytes message);

/// An untagged frame, padded to Ethernet's minimum.
Buffer ethernet_frame(const packet::MacAddress& from, const packet::MacAddress& to, packet::EtherType type,
                      packet::Bytes payload);

/// Fills in the message's checksum and frames it, in fragments if one packet would exceed `mtu`.
std::vector<Buffer> icmp_frames(const IcmpHeaders& headers, Buffer message, std::uint32_t mtu);

/// The reset that a closed port would answer a TCP segment with (RFC 9293 section 3.10.7.1). A reset gets
/// none.
std::optional<Buffer> reset_frame(const Datagram& segment, const packet::MacAddress& from,
                                  const packet::MacAddress& to);

/// The protocols' transmit function and counters.
struct Output {
    /// Returns whether the frame was taken.
    using Transmit = std::function<bool(packet::InterfaceId, packet::Bytes)>;

    Transmit transmit;
    Counts counts;

    void send(packet::InterfaceId out, packet::Bytes frame) {
        ++(transmit(out, frame) ? counts.sent : counts.unsent);
    }
    /// Returns a rate limiter's result, and counts it if it is false.
    bool may_send(bool allowed) {
        if (!allowed) ++counts.rate_limited;
        return allowed;
    }
};

}  // namespace sluice::host
