#include <fmt/format.h>

#include "sluice/config/values.hpp"
#include "sluice/text/names.hpp"
#include "sluice/text/printable.hpp"

namespace sluice::config {
namespace {

/// Whether a part of a dotted address starts with a zero, which some programs read as octal.
bool has_padded_octet(std::string_view text) {
    if (text.find(':') != std::string_view::npos) return false;
    for (std::size_t i = 0; i + 1 < text.size(); ++i) {
        const bool starts_octet = i == 0 || text[i - 1] == '.';
        if (starts_octet && text[i] == '0' && text[i + 1] >= '0' && text[i + 1] <= '9') return true;
    }
    return false;
}

std::string_view address_advice(std::string_view text, std::string_view otherwise) {
    if (text.find('%') != std::string_view::npos)
        return "leave out the zone, and name the interface with 'dev'";
    if (text.find(',') != std::string_view::npos) return "a list is written [a, b]";
    if (text.starts_with('!')) return "a rule negates with 'not', as in 'not: {src: 192.0.2.0/24}'";
    if (has_padded_octet(text)) return "a leading zero could mean decimal or octal, so leave it out";
    return otherwise;
}

}  // namespace

packet::IpAddress parse_address(std::string_view text) {
    if (const auto address = packet::IpAddress::parse(text)) return *address;
    const auto advice = packet::Prefix::parse(text)
                            ? "leave out the prefix length"
                            : address_advice(text, "write it as 192.0.2.1 or 2001:db8::1");
    throw InputError(fmt::format("{} is not an IP address: {}", quote(text), advice));
}

packet::Prefix parse_prefix(std::string_view text) {
    if (const auto prefix = packet::Prefix::parse(text)) return *prefix;
    if (const auto address = packet::IpAddress::parse(text.substr(0, text.find('/')))) {
        throw InputError(fmt::format(
            "{} is not a prefix: {}", quote(text),
            address_advice(text, fmt::format("its length must be from 0 to {}", address->bits()))));
    }
    throw InputError(fmt::format("{} is not a prefix: {}", quote(text),
                                 address_advice(text, "write it as 192.0.2.0/24 or 2001:db8::/32")));
}

packet::Prefix parse_network(std::string_view text) {
    const packet::Prefix prefix = parse_prefix(text);
    if (prefix == prefix.network()) return prefix;
    throw InputError(fmt::format("{} has host bits set: write {} for the network, or {}/{} for the one host",
                                 quote(text), to_string(prefix.network()), to_string(prefix.address),
                                 prefix.address.bits()));
}

AddressRange checked_range(const packet::IpAddress& first, const packet::IpAddress& last) {
    if (first.family == last.family && first <= last) return {first, last};
    throw InputError(fmt::format("{} to {} is not a range: give two addresses of one family, the lower first",
                                 to_string(first), to_string(last)));
}

AddressRange parse_address_range(std::string_view text) {
    const auto [first, last] = split_range(text, "-");
    if (!packet::IpAddress::parse(first) || first.size() == text.size()) return range_of(parse_network(text));
    return checked_range(parse_address(first), parse_address(last));
}

packet::MacAddress parse_mac(std::string_view text) {
    if (const auto mac = packet::MacAddress::parse(text)) return *mac;
    throw InputError(quote(text) + " is not a MAC address: write it as 02:00:00:00:00:01");
}

Endpoint parse_endpoint(std::string_view text) {
    const auto loopback = packet::IpAddress::ipv4(0x7f000001);
    if (text.find_first_not_of("0123456789") == std::string_view::npos) return {loopback, parse_port(text)};

    const auto colon = text.rfind(':');
    const std::string_view host = text.substr(0, colon);
    std::optional<packet::IpAddress> address;
    if (host.empty()) {
        address = packet::IpAddress{};
    } else if (text::equal_ignoring_case(host, "localhost")) {
        address = loopback;
    } else if (host.starts_with('[') && host.ends_with(']')) {
        address = packet::IpAddress::parse(host.substr(1, host.size() - 2));
    } else if (host.find(':') == std::string_view::npos) {
        address = packet::IpAddress::parse(host);
    }
    if (address && colon != std::string_view::npos) return {*address, parse_port(text.substr(colon + 1))};
    throw InputError(quote(text) +
                     " is not an address and port: write it as 127.0.0.1:9464 or \"[::1]:9464\"");
}

std::string to_string(const Endpoint& endpoint) {
    const std::string address = to_string(endpoint.address);
    const bool ipv6 = endpoint.address.family == packet::Family::ipv6;
    return (ipv6 ? '[' + address + ']' : address) + ':' + std::to_string(endpoint.port);
}

std::string endpoint_text(const Endpoint& endpoint, bool has_port) {
    return has_port ? to_string(endpoint) : to_string(endpoint.address);
}

}  // namespace sluice::config
