#pragma once

#include "conditions.hpp"
#include "sluice/config/config.hpp"

/// Reads the values of iptables' options. These functions throw InputError or Unsupported.
namespace sluice::import {

/// Splits `text` at each `separator`.
std::vector<std::string_view> split_at(char separator, std::string_view text);

/// A `+` at the end of `name` stands for any ending.
Cases on_interface(Field field, std::string_view name);
/// `A`, `A:B`, `A:` or `:B`, with commas between them.
Cases in_ranges(Field field, std::string_view text);
Cases in_states(std::string_view text);
/// The two values of `--tcp-flags`.
Cases with_flags(std::string_view examined_names, std::string_view set_names);
/// A name, `TYPE` or `TYPE/CODE`.
Cases of_icmp_type(std::string_view text, packet::Family family);
Cases of_address_types(std::string_view text, bool of_source);

/// As read_addresses(), but an IPv4 address may lack its last octets.
config::AddressRange read_iptables_addresses(std::string_view text);
/// Spells out iptables' short names for rejections.
std::string rejection_named(const std::string& name);
/// `VALUE[/MASK]` for the TOS byte. A name stands for a bit under the mask 0x3f.
std::pair<unsigned, unsigned> tos_and_mask(std::string_view text);

}  // namespace sluice::import
