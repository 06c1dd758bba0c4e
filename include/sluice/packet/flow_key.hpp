#pragma once

#include <array>
#include <bit>
#include <cstddef>
#include <cstdint>

#include "sluice/packet/address.hpp"
#include "sluice/packet/bytes.hpp"

namespace sluice::packet {

/// An interface's position in the config.
enum class InterfaceId : std::uint16_t {};

/// An IP protocol number. Any value may occur; those that the code treats specially have names.
enum class Protocol : std::uint8_t { icmp = 1, tcp = 6, udp = 17, icmpv6 = 58, sctp = 132 };

constexpr bool carries_ports(Protocol protocol) {
    return protocol == Protocol::tcp || protocol == Protocol::udp || protocol == Protocol::sctp;
}

constexpr Family other_family(Family family) {
    return family == Family::ipv4 ? Family::ipv6 : Family::ipv4;
}

constexpr Protocol icmp_of(Family family) {
    return family == Family::ipv4 ? Protocol::icmp : Protocol::icmpv6;
}

/// What all packets of a flow share, and all that a cached verdict depends on. Addresses and ports are in
/// network order.
///
/// The first 16 bytes, the head, are the whole key of an IPv4 flow, so one vector compare tells two apart.
/// The tail holds the rest of IPv6 addresses and is zero for IPv4.
struct FlowKey {
    enum Flag : std::uint8_t {
        ipv6 = 1,
        has_ports = 2,
        later_fragment = 4,
        // The two path hints. A router with equal-cost paths sets them, and the parser never does.
        path_in_ports = 8,       ///< The port fields hold the hash that picks the path; no has_ports.
        path_by_addresses = 16,  ///< The path is chosen by the addresses alone.
    };
    static constexpr std::size_t head_bytes = 16;

    std::uint32_t src_head = 0;
    std::uint32_t dst_head = 0;
    std::uint16_t sport_be = 0;  ///< Both ports are zero without has_ports or path_in_ports.
    std::uint16_t dport_be = 0;
    Protocol protocol{};
    std::uint8_t flags = 0;
    InterfaceId in{};
    std::array<std::uint32_t, 3> src_tail{};
    std::array<std::uint32_t, 3> dst_tail{};

    /// The key of an unfragmented packet. Ports are in host order, and ignored if the protocol has none.
    static FlowKey of(const IpAddress& src, const IpAddress& dst, Protocol protocol, std::uint16_t sport = 0,
                      std::uint16_t dport = 0, InterfaceId in = {}) {
        FlowKey key{.protocol = protocol, .in = in};
        key.set_addresses(src.family, src.bytes.data(), dst.bytes.data());
        if (carries_ports(protocol)) {
            key.flags |= has_ports;
            key.sport_be = swap16(sport);
            key.dport_be = swap16(dport);
        }
        return key;
    }

    void set_addresses(Family address_family, const std::uint8_t* source, const std::uint8_t* destination) {
        src_head = load<std::uint32_t>(source);
        dst_head = load<std::uint32_t>(destination);
        if (address_family == Family::ipv4) return;
        flags |= ipv6;
        src_tail = load<decltype(src_tail)>(source + 4);
        dst_tail = load<decltype(dst_tail)>(destination + 4);
    }

    /// These two take an address of the key's family.
    void set_src(const IpAddress& address) {
        set_addresses(address.family, address.bytes.data(), dst().bytes.data());
    }
    void set_dst(const IpAddress& address) {
        set_addresses(address.family, src().bytes.data(), address.bytes.data());
    }

    void set_protocol(Protocol number) {
        protocol = number;
        flags = carries_ports(number) ? flags | has_ports : flags & ~has_ports;
    }
    /// Marks the key as that of a non-first fragment, which also clears its ports.
    void set_later_fragment(bool later) {
        flags = later ? (flags & ~has_ports) | later_fragment : flags & ~later_fragment;
        if (later) sport_be = dport_be = 0;
    }

    [[nodiscard]] bool has(Flag flag) const { return (flags & flag) != 0; }
    [[nodiscard]] Family family() const { return has(ipv6) ? Family::ipv6 : Family::ipv4; }
    [[nodiscard]] IpAddress src() const { return join(src_head, src_tail); }
    [[nodiscard]] IpAddress dst() const { return join(dst_head, dst_tail); }
    [[nodiscard]] std::uint16_t sport() const { return swap16(sport_be); }
    [[nodiscard]] std::uint16_t dport() const { return swap16(dport_be); }

    /// Returns the key with source and destination swapped.
    [[nodiscard]] FlowKey reversed() const {
        // In whole words, because a hash reads words, and a load of what several stores wrote stalls the CPU.
        FlowKey back{.src_tail = dst_tail, .dst_tail = src_tail};
        const auto [addresses, rest] = load<std::array<std::uint64_t, 2>>(this);
        store(&back, std::rotl(addresses, 32));
        store(reinterpret_cast<char*>(&back) + sizeof addresses,
              rest >> 32 << 32 | std::rotl(static_cast<std::uint32_t>(rest), 16));
        return back;
    }

    [[nodiscard]] FlowKey without_path_hint() const {
        FlowKey key = *this;
        if (has(path_in_ports)) key.sport_be = key.dport_be = 0;
        key.flags &= ~(path_in_ports | path_by_addresses);
        return key;
    }

    bool operator==(const FlowKey& other) const { return std::memcmp(this, &other, sizeof other) == 0; }

private:
    [[nodiscard]] IpAddress join(std::uint32_t head, const std::array<std::uint32_t, 3>& tail) const {
        IpAddress address{.family = family()};
        store(address.bytes.data(), head | std::uint64_t{tail[0]} << 32);  // See reversed().
        store(address.bytes.data() + 8, load<std::uint64_t>(&tail[1]));
        return address;
    }
};
static_assert(sizeof(FlowKey) == 40 && offsetof(FlowKey, src_tail) == FlowKey::head_bytes);
static_assert(std::has_unique_object_representations_v<FlowKey>);

}  // namespace sluice::packet
