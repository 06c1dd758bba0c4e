#pragma once

#include <optional>
#include <vector>

#include "sluice/packet/checksum.hpp"
#include "sluice/packet/headers.hpp"
#include "sluice/packet/parse.hpp"

namespace sluice::test {

/// One direction of a connection. An echo request has its id in `sport` and an echo reply in `dport`, and the
/// other port is zero.
struct FiveTuple {
    packet::IpAddress src, dst;
    std::uint16_t sport = 0, dport = 0;
    packet::Protocol protocol{};

    [[nodiscard]] FiveTuple reversed() const { return {dst, src, dport, sport, protocol}; }
    auto operator<=>(const FiveTuple&) const = default;
};

/// A packet as plain values. frame() computes every checksum from scratch, so that a frame which the router
/// has rewritten can be compared byte for byte with the frame of the rewritten values.
struct WirePacket {
    enum class Part : std::uint8_t { whole, first_fragment, later_fragment };
    using Bytes = std::vector<std::uint8_t>;

    FiveTuple tuple;
    packet::InterfaceId in{};
    /// Ends the frame. A later fragment's number is one more than its first fragment's.
    std::uint32_t number = 0;
    std::uint16_t payload = 40;  ///< At least 8 bytes, and 40 if the packet is fragmented.
    std::uint8_t ttl = 64, dscp = 0;
    Part part = Part::whole;
    /// Each side sends its SYN at sequence number 1000, and all else at 1001, which it also acknowledges. So
    /// every segment is within the window, and none acknowledges the data of a SYN.
    std::uint8_t tcp_flags = packet::tcp_ack;
    bool acks_unsent_data = false;
    /// If set, the packet is an ICMP error from this address, and quotes a packet with the reverse of
    /// `tuple`.
    std::optional<packet::IpAddress> reporter;

    [[nodiscard]] bool is_ipv6() const { return tuple.src.family == packet::Family::ipv6; }

    /// Of a later fragment, the key of its first.
    [[nodiscard]] packet::FlowKey key() const {
        return packet::FlowKey::of(reporter.value_or(tuple.src), tuple.dst,
                                   reporter ? icmp_of(tuple.src.family) : tuple.protocol, tuple.sport,
                                   tuple.dport, in);
    }

    /// Destination unreachable, echo request or echo reply.
    [[nodiscard]] std::uint8_t icmp_type() const {
        if (reporter) return is_ipv6() ? 1 : 3;
        if (tuple.sport != 0) return is_ipv6() ? 128 : 8;
        return is_ipv6() ? 129 : 0;
    }

    [[nodiscard]] Bytes frame(packet::MacAddress to = {{2, 0, 0, 0, 0, 1}},
                              packet::MacAddress from = {{2, 0, 0, 0, 0, 0xaa}}) const {
        using namespace packet;
        Bytes bytes = ip_packet();
        bytes.insert(bytes.begin(), ethernet::size, 0);
        store(&bytes[ethernet::dst], to);
        store(&bytes[ethernet::src], from);
        store_be16(&bytes[ethernet::type],
                   static_cast<std::uint16_t>(is_ipv6() ? EtherType::ipv6 : EtherType::ipv4));
        return bytes;
    }

    [[nodiscard]] Bytes ip_packet() const {
        Bytes bytes = transport();
        if (part == Part::first_fragment) bytes.resize(first_fragment_size);
        if (part == Part::later_fragment) bytes.erase(bytes.begin(), bytes.begin() + first_fragment_size);
        is_ipv6() ? add_ipv6_header(bytes) : add_ipv4_header(bytes);
        return bytes;
    }

private:
    static constexpr unsigned first_fragment_size = 32;

    [[nodiscard]] std::uint32_t first_number() const { return number - (part == Part::later_fragment); }

    [[nodiscard]] Bytes transport() const {
        using namespace packet;
        const FlowKey outer = key();
        Bytes bytes(outer.protocol == Protocol::tcp ? tcp::size : udp::size);
        if (reporter) {
            const Bytes quote = WirePacket{.tuple = tuple.reversed(), .payload = 8}.ip_packet();
            bytes.insert(bytes.end(), quote.begin(), quote.end());
        }
        bytes.resize(bytes.size() + payload);
        if (part != Part::whole) store(&bytes[first_fragment_size - 4], first_number());
        store(&bytes[bytes.size() - 4], first_number() + (part != Part::whole));

        unsigned checksum_at = 2;
        store(bytes.data(), std::array{outer.sport_be, outer.dport_be});
        if (outer.protocol == Protocol::tcp) {
            constexpr unsigned window_at = 14;
            store_be32(&bytes[tcp::sequence], (tcp_flags & tcp_syn) != 0 ? 1000 : 1001);
            store_be32(&bytes[tcp::acknowledgment], acks_unsent_data ? 1'000'000 : 1001);
            bytes[tcp::data_offset] = tcp::size / 4 << 4;
            bytes[tcp::flags] = tcp_flags;
            store_be16(&bytes[window_at], 0xffff);
            checksum_at = tcp::checksum;
        } else if (outer.protocol == Protocol::udp) {
            store_be16(&bytes[udp::length], bytes.size());
            checksum_at = udp::checksum;
        } else {
            bytes[0] = icmp_type();
            if (!reporter) store_be16(&bytes[4], tuple.sport | tuple.dport);
        }
        Checksum sum;
        if (outer.protocol != Protocol::icmp)
            sum.add_pseudo_header(outer.src(), outer.dst(), outer.protocol, bytes.size());
        const std::uint16_t value = sum.add(bytes).value();
        store_be16(&bytes[checksum_at], value == 0 && outer.protocol == Protocol::udp ? 0xffff : value);
        return bytes;
    }

    void add_ipv4_header(Bytes& bytes) const {
        using namespace packet;
        bytes.insert(bytes.begin(), ipv4::size, 0);
        bytes[0] = 0x45;
        bytes[ipv4::tos] = dscp << 2;
        store_be16(&bytes[ipv4::total_length], bytes.size());
        store_be16(&bytes[ipv4::id], first_number());
        store_be16(&bytes[ipv4::fragment], part == Part::whole            ? ipv4::dont_fragment
                                           : part == Part::first_fragment ? ipv4::more_fragments
                                                                          : first_fragment_size / 8);
        bytes[ipv4::ttl] = ttl;
        store(&bytes[ipv4::protocol], key().protocol);
        store(&bytes[ipv4::src], std::array{key().src_head, key().dst_head});
        set_ipv4_checksum(bytes.data());
    }

    void add_ipv6_header(Bytes& bytes) const {
        using namespace packet;
        auto next_header = static_cast<std::uint8_t>(key().protocol);
        if (part != Part::whole) {
            bytes.insert(bytes.begin(), ipv6_fragment::size, 0);
            bytes[0] = next_header;
            store_be16(&bytes[ipv6_fragment::offset], part == Part::first_fragment ? 1 : first_fragment_size);
            store_be32(&bytes[ipv6_fragment::id], first_number());
            next_header = ipv6_fragment::protocol;
        }
        bytes.insert(bytes.begin(), ipv6::size, 0);
        store_be16(bytes.data(), 0x6000 | dscp << 6);
        store_be16(&bytes[ipv6::payload_length], bytes.size() - ipv6::size);
        bytes[ipv6::next_header] = next_header;
        bytes[ipv6::hop_limit] = ttl;
        store(&bytes[ipv6::src], std::array{key().src().bytes, key().dst().bytes});
    }
};

/// The tuple of a frame that has a transport header and is no ICMP error.
inline FiveTuple five_tuple_of(packet::Bytes frame) {
    using namespace packet;
    const Bytes ip = frame.subspan(ethernet::size);
    const ParsedIp parsed = parse_ip(ip[0] >> 4 == 6 ? Family::ipv6 : Family::ipv4, ip, 0, Origin::wire);
    const FlowKey& key = parsed.summary.key;
    if (carries_ports(key.protocol)) return {key.src(), key.dst(), key.sport(), key.dport(), key.protocol};
    const std::uint8_t type = ip[parsed.transport_offset];
    const std::uint16_t id = load_be16(&ip[parsed.transport_offset + 4]);
    FiveTuple tuple{key.src(), key.dst(), 0, 0, key.protocol};
    (type == 8 || type == 128 ? tuple.sport : tuple.dport) = id;
    return tuple;
}

}  // namespace sluice::test
