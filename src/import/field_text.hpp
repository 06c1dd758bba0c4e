#pragma once

#include "conditions.hpp"
#include "sluice/config/config.hpp"

/// Fields' values to and from text, and the tests that iptables and nftables have in common.
/// All throw InputError.
namespace sluice::import {

/// One interface, or with `wildcard` all whose names start so.
Span interface_span(std::string_view name, bool wildcard);
Span span_of(const config::AddressRange& range);

/// An address, a range, or a prefix with a length or a netmask. Host bits are dropped.
config::AddressRange read_addresses(std::string_view text);
config::Dscp read_dscp(std::string_view text);
/// A number or a name, of any field but interfaces and addresses. ICMP's names need the family.
Number read_number(Field field, std::string_view text, packet::Family family = {});

/// As a config has them.
std::vector<std::string> write_values(Field field, const ValueList& values, packet::Family family);

/// The packets that have the field at all: `protocol`, and for ICMP its family.
Cases of_protocol(packet::Protocol protocol);
/// The packets that have a transport header. On Linux a later fragment fails every test of that header, also
/// a negated one, and one that all values pass.
Cases with_transport_header();
/// The packets to a kind of address, such as `local` or `multicast`, or with `of_source` from one.
Cases of_address_type(std::string_view type, bool of_source);
/// The target of an `snat` or `dnat`. It may not be a loopback address or the like.
std::string write_translation(const config::AddressRange& addresses, std::optional<std::uint16_t> port);

}  // namespace sluice::import
