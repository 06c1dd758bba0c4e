#pragma once

#include <chrono>
#include <functional>
#include <vector>

#include "sluice/host/report.hpp"
#include "sluice/packet/headers.hpp"
#include "sluice/packet/parse.hpp"

/// Frames as the protocols see them: plain bytes, with no mbuf, thread or clock of their own.
namespace sluice::host {

using Time = std::chrono::steady_clock::time_point;
using Buffer = std::vector<std::uint8_t>;

/// A received frame. It holds at least the link header, which ends with the EtherType at `payload_offset`.
struct Arrival {
    packet::InterfaceId in{};
    packet::Bytes frame;
    std::size_t payload_offset = packet::ethernet::size;

    [[nodiscard]] packet::MacAddress from() const;
    [[nodiscard]] packet::MacAddress to() const;
    [[nodiscard]] packet::EtherType type() const;
    [[nodiscard]] packet::Bytes payload() const { return frame.subspan(payload_offset); }
};

/// A sound IP packet, without link padding.
struct Datagram {
    packet::Bytes bytes;
    packet::ParsedIp parsed;

    static std::optional<Datagram> in(const Arrival& arrival);

    [[nodiscard]] const packet::FlowKey& key() const { return parsed.summary.key; }
    /// All that follows the IP headers.
    [[nodiscard]] packet::Bytes message() const { return bytes.subspan(parsed.transport_offset); }
};

/// Where an ICMP or ICMPv6 message goes. The addresses' family decides which it is.
struct Envelope {
    packet::MacAddress from;
    packet::MacAddress to;
    packet::IpAddress src;
    packet::IpAddress dst;
    std::uint8_t hop_limit = 64;
    std::uint8_t traffic_class = 0;
    std::uint32_t id = 0;  ///< Tells the fragments of one message from another's.
};

/// Every ICMP message starts with a type, a code, a checksum and one word that depends on the type.
namespace icmp {
inline constexpr unsigned type = 0, code = 1, checksum = 2, word = 4, size = 8;
}

constexpr packet::Protocol icmp_of(packet::Family family) {
    return family == packet::Family::ipv4 ? packet::Protocol::icmp : packet::Protocol::icmpv6;
}

/// Zero if the message's checksum field is right; else, if that field is zero, what it should be.
std::uint16_t icmp_checksum(const packet::IpAddress& src, const packet::IpAddress& dst,
                            packet::Bytes message);

/// An untagged frame, padded to Ethernet's minimum.
Buffer ethernet_frame(const packet::MacAddress& from, const packet::MacAddress& to, packet::EtherType type,
                      packet::Bytes payload);

/// Fills in the message's checksum and frames it, in fragments if one packet would exceed `mtu`.
std::vector<Buffer> icmp_frames(const Envelope& envelope, Buffer message, std::uint32_t mtu);

/// Where the protocols put what they have to say, and keep count.
struct Outlet {
    /// Returns whether the frame was taken.
    std::function<bool(packet::InterfaceId, packet::Bytes)> transmit;
    Counts counts;

    void send(packet::InterfaceId out, packet::Bytes frame) {
        ++(transmit(out, frame) ? counts.sent : counts.unsent);
    }
    /// Passes on a limiter's answer, and counts a refusal.
    bool may_send(bool allowed) {
        if (!allowed) ++counts.rate_limited;
        return allowed;
    }
};

}  // namespace sluice::host
