#pragma once

#include "conditions.hpp"
#include "sluice/config/config.hpp"
#include "sluice/text/names.hpp"

/// Converts the values of fields to and from text, and builds the tests that iptables and nftables have in
/// common. These functions throw InputError.
namespace sluice::import {

/// One interface, or with `wildcard` all whose names start with `name`.
Span interface_span(std::string_view name, bool wildcard);
Span span_of(const config::AddressRange& range);

/// An address, a range, or a prefix with a length or a netmask. Host bits are dropped.
config::AddressRange read_addresses(std::string_view text);
/// The prefix length of a netmask.
unsigned read_netmask(std::string_view text);
config::Dscp read_dscp(std::string_view text);
/// A number or a name, of any field but interfaces and addresses. ICMP's names need the family.
Number read_number(Field field, std::string_view text, packet::Family family = {});

/// The words of a config for `values`.
std::vector<std::string> write_values(Field field, const ValueList& values, packet::Family family);

/// Divides `amount` by the first of `units` that leaves no remainder. The last unit must be 1.
std::pair<std::uint64_t, std::string_view> in_largest_unit(
    std::uint64_t amount, std::initializer_list<text::Named<std::uint64_t>> units);

/// The packets of `protocol`. For ICMP and ICMPv6, only those of the matching IP version.
Cases of_protocol(packet::Protocol protocol);
/// The packets that have a transport header. On Linux a later fragment fails every test of that header, also
/// a negated one, and one that all values pass.
Cases with_transport_header();
/// The packets to a kind of address, such as `local` or `multicast`, or with `of_source` from one.
Cases of_address_type(std::string_view type, bool of_source);
/// The packets that belong to a connection. An invalid packet fails every test of its connection.
Cases with_connection();
/// The packets that pass a reverse path check. A strict check wants the route back on the ingress interface.
Cases with_reverse_path(bool is_strict);

/// The text of a translation's new ports.
std::string write_nat_ports(config::PortRange ports);
std::string write_tcp_mss(config::TcpMss mss);

}  // namespace sluice::import
