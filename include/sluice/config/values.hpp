#pragma once

#include <chrono>
#include <cstdint>
#include <string>
#include <string_view>

#include "sluice/config/config.hpp"

/// Single values, as the config, its files and the command line spell them. Case never matters. Each parser
/// throws an InputError that says what is wrong but not where.
namespace sluice::config {

/// Decimal, so `010` is ten, or hexadecimal after `0x`. `what` names the value, as in "a VLAN tag".
std::uint64_t parse_number(std::string_view text, std::string_view what, std::uint64_t least,
                           std::uint64_t most);

/// Bytes: `8192`, `8k`, `8KB`, `8 KiB` and `0.5MiB`. Every unit is a power of 1024.
std::uint64_t parse_size(std::string_view text);

/// `250ms`, `1.5s`, `2m`, `1h` or `1d`; a bare number is seconds.
std::chrono::milliseconds parse_duration(std::string_view text);

bool parse_bool(std::string_view text);
Action parse_action(std::string_view text);

/// A number, or a name such as `tcp`.
packet::Protocol parse_protocol(std::string_view text);
/// The protocol's name, or its number if it has none.
std::string protocol_name(packet::Protocol protocol);

/// A number, or a name such as `ef` or `af41`.
Dscp parse_dscp(std::string_view text);

std::uint16_t parse_port(std::string_view text);
/// `80`, `1024-2047` or `1024:2047`.
PortRange parse_port_range(std::string_view text);

/// `auto`, `rss`, `crc32c` or `xor`.
packet::HashKind parse_hash(std::string_view text);
std::string_view hash_name(packet::HashKind hash);

/// One of cache::policy_names(), as that spells it.
std::string parse_policy(std::string_view text);

packet::IpAddress parse_address(std::string_view text);
/// An address with a prefix length, as an interface has it. A bare address is a host prefix.
packet::Prefix parse_prefix(std::string_view text);
/// As parse_prefix(), but host bits are refused.
packet::Prefix parse_network(std::string_view text);
packet::MacAddress parse_mac(std::string_view text);

/// `ADDRESS:PORT` or `[IPV6]:PORT`. `localhost:PORT` and `PORT` mean 127.0.0.1, and `:PORT` means 0.0.0.0.
Endpoint parse_endpoint(std::string_view text);

}  // namespace sluice::config
