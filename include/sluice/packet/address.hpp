#pragma once

#include <array>
#include <bit>
#include <compare>
#include <cstdint>
#include <optional>
#include <string>
#include <string_view>

namespace sluice::packet {

enum class Family : std::uint8_t { ipv4, ipv6 };

constexpr unsigned address_bytes(Family family) {
    return family == Family::ipv4 ? 4 : 16;
}

/// An IPv4 or IPv6 address in network order. IPv4 uses the first four bytes and leaves the rest zero.
struct IpAddress {
    Family family = Family::ipv4;
    std::array<std::uint8_t, 16> bytes{};

    static IpAddress from_bytes(Family family, const void* network_order);
    static IpAddress ipv4(std::uint32_t host_order);
    static std::optional<IpAddress> parse(std::string_view text);

    [[nodiscard]] unsigned bits() const { return address_bytes(family) * 8; }
    [[nodiscard]] bool is_unspecified() const;
    [[nodiscard]] bool is_loopback() const;
    [[nodiscard]] bool is_link_local() const;
    [[nodiscard]] bool is_multicast() const;

    auto operator<=>(const IpAddress&) const = default;
};

/// An address with a prefix length. An interface's address keeps its host bits; a route's has none.
struct Prefix {
    IpAddress address;
    std::uint8_t length = 0;

    /// Reads `ADDRESS/LENGTH`, or a bare address as a host prefix. Host bits are kept.
    static std::optional<Prefix> parse(std::string_view text);

    /// The same prefix with its host bits cleared.
    [[nodiscard]] Prefix network() const;
    [[nodiscard]] bool contains(const IpAddress& other) const;

    auto operator<=>(const Prefix&) const = default;
};

struct MacAddress {
    std::array<std::uint8_t, 6> bytes{};

    /// Reads six hexadecimal pairs joined by colons or dashes.
    static std::optional<MacAddress> parse(std::string_view text);

    /// True for the broadcast address too.
    [[nodiscard]] bool is_multicast() const { return (bytes[0] & 1) != 0; }

    auto operator<=>(const MacAddress&) const = default;
    /// Written out because GCC 12 compiles the defaulted operator into a call to memcmp().
    constexpr bool operator==(const MacAddress& other) const {
        using Words = std::array<std::uint16_t, 3>;
        const auto mine = std::bit_cast<Words>(bytes), theirs = std::bit_cast<Words>(other.bytes);
        return ((mine[0] ^ theirs[0]) | (mine[1] ^ theirs[1]) | (mine[2] ^ theirs[2])) == 0;
    }
};

/// The IPv6 link-local address of a station (RFC 4291 appendix A).
constexpr IpAddress link_local_of(const MacAddress& mac) {
    const auto& m = mac.bytes;
    const std::uint8_t first = m[0] ^ 2U;
    return {Family::ipv6, {0xfe, 0x80, 0, 0, 0, 0, 0, 0, first, m[1], m[2], 0xff, 0xfe, m[3], m[4], m[5]}};
}

/// The subnet-router anycast address of an IPv6 subnet (RFC 4291 section 2.6.1). A /127 or /128 has none
/// (RFC 6164).
std::optional<IpAddress> subnet_router_anycast(const Prefix& subnet);
/// The subnet-router anycast address of fe80::/64, which every interface has.
inline constexpr IpAddress link_local_anycast{Family::ipv6, {0xfe, 0x80}};

std::string to_string(const IpAddress& address);
std::string to_string(const Prefix& prefix);
std::string to_string(const MacAddress& mac);

}  // namespace sluice::packet
