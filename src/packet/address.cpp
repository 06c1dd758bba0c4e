#include "sluice/packet/address.hpp"

#include <algorithm>
#include <charconv>
#include <cstring>

#include <arpa/inet.h>
#include <fmt/format.h>
#include <fmt/ranges.h>

#include "sluice/packet/address_bits.hpp"

namespace sluice::packet {
namespace {

bool read_whole(std::string_view text, std::uint8_t& value, int base) {
    const auto [end, error] = std::from_chars(text.data(), text.data() + text.size(), value, base);
    return error == std::errc{} && end == text.data() + text.size();
}

int socket_family(Family family) {
    return family == Family::ipv4 ? AF_INET : AF_INET6;
}

}  // namespace

IpAddress IpAddress::from_bytes(Family family, const void* network_order) {
    IpAddress address{.family = family};
    std::memcpy(address.bytes.data(), network_order, address_bytes(family));
    return address;
}

IpAddress IpAddress::ipv4(std::uint32_t host_order) {
    const std::uint32_t network_order = htonl(host_order);
    return from_bytes(Family::ipv4, &network_order);
}

std::optional<IpAddress> IpAddress::parse(std::string_view text) {
    std::array<char, INET6_ADDRSTRLEN> terminated{};
    if (text.size() >= terminated.size() || text.find('\0') != std::string_view::npos) return std::nullopt;
    std::ranges::copy(text, terminated.begin());
    IpAddress address{.family = text.find(':') == std::string_view::npos ? Family::ipv4 : Family::ipv6};
    if (inet_pton(socket_family(address.family), terminated.data(), address.bytes.data()) != 1) return {};
    return address;
}

bool IpAddress::is_unspecified() const {
    return *this == IpAddress{.family = family};
}

bool IpAddress::is_loopback() const {
    if (family == Family::ipv4) return bytes[0] == 127;
    return bytes == decltype(bytes){0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 1};
}

bool IpAddress::is_link_local() const {
    if (family == Family::ipv4) return bytes[0] == 169 && bytes[1] == 254;
    return bytes[0] == 0xfe && (bytes[1] & 0xc0) == 0x80;
}

bool IpAddress::is_multicast() const {
    return family == Family::ipv4 ? bytes[0] >> 4 == 0xe : bytes[0] == 0xff;
}

std::optional<Prefix> Prefix::parse(std::string_view text) {
    const auto slash = text.find('/');
    const auto address = IpAddress::parse(text.substr(0, slash));
    if (!address) return std::nullopt;
    Prefix prefix{*address, static_cast<std::uint8_t>(address->bits())};
    if (slash == std::string_view::npos) return prefix;
    if (!read_whole(text.substr(slash + 1), prefix.length, 10) || prefix.length > address->bits()) return {};
    return prefix;
}

Prefix Prefix::network() const {
    Prefix masked = *this;
    for (unsigned i = length / 8; i < masked.address.bytes.size(); ++i) {
        masked.address.bytes[i] &= i == length / 8U ? 0xff00 >> length % 8 : 0;
    }
    return masked;
}

bool Prefix::contains(const IpAddress& other) const {
    return other.family == address.family && ((bits_of(other) ^ bits_of(address)) & ~host_mask(length)) == 0;
}

std::optional<MacAddress> MacAddress::parse(std::string_view text) {
    if (text.size() != 17 || (text[2] != ':' && text[2] != '-')) return std::nullopt;
    MacAddress mac;
    for (std::size_t i = 0; i < mac.bytes.size(); ++i) {
        if (i > 0 && text[3 * i - 1] != text[2]) return std::nullopt;
        if (!read_whole(text.substr(3 * i, 2), mac.bytes[i], 16)) return std::nullopt;
    }
    return mac;
}

std::optional<IpAddress> subnet_router_anycast(const Prefix& subnet) {
    if (subnet.address.family != Family::ipv6 || subnet.length >= 127) return std::nullopt;
    const IpAddress anycast = subnet.network().address;
    return anycast.is_unspecified() ? std::nullopt : std::optional{anycast};
}

std::string to_string(const IpAddress& address) {
    std::array<char, INET6_ADDRSTRLEN> text{};
    return inet_ntop(socket_family(address.family), address.bytes.data(), text.data(), text.size());
}

std::string to_string(const Prefix& prefix) {
    return fmt::format("{}/{}", to_string(prefix.address), prefix.length);
}

std::string to_string(const MacAddress& mac) {
    return fmt::format("{:02x}", fmt::join(mac.bytes, ":"));
}

}  // namespace sluice::packet
