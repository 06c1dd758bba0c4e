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

/// A duration of at least a millisecond, or `never`.
Timeout parse_timeout(std::string_view text);

bool parse_bool(std::string_view text);
/// Also takes the words of other firewalls, such as `accept` and `deny`.
Action parse_action(std::string_view text);
/// nftables' or iptables' name for it.
packet::Rejection parse_rejection(std::string_view text);

ConnectionState parse_state(std::string_view text);
/// The reverse paths that fail the `strict` or the `loose` check.
Range<ReversePath> parse_rpf_mode(std::string_view text);

/// `100/s`, `5/minute` or `50Mbit/s`, with a burst to suit.
Rate parse_rate(std::string_view text);

/// `syn,ack`, `none` or `all`.
TcpFlags parse_tcp_flags(std::string_view text);
std::string tcp_flags_name(TcpFlags flags);
/// `SET/EXAMINED`. Flags alone are all that is examined.
TcpFlagsTest parse_tcp_flags_test(std::string_view text);

/// What a name, a number or a range stands for in ICMP and in ICMPv6. Some names are only in one.
std::vector<Range<IcmpType>> parse_icmp_types(std::string_view text);
std::vector<Range<IcmpCode>> parse_icmp_codes(std::string_view text);

/// The two ends of `LOW-HIGH` or `LOW:HIGH`. Any other text is both of them.
Range<std::string_view> split_range(std::string_view text, std::string_view joints = "-:");

/// One value or a range of them.
template <class Value>
Range<Value> parse_range(std::string_view text, Value (*parse)(std::string_view)) {
    const auto [low, high] = split_range(text);
    const Range<Value> range{parse(low), parse(high)};
    if (range.low <= range.high) return range;
    throw InputError("the range " + quote(text) + " runs backwards: put " + std::string(high) + " first");
}

/// A number, or `auto`.
TcpMss parse_tcp_mss(std::string_view text);
Ttl parse_ttl(std::string_view text);
IpLength parse_ip_length(std::string_view text);

/// A number, or a name such as `tcp`.
packet::Protocol parse_protocol(std::string_view text);
/// The protocol's name, or its number if it has none.
std::string protocol_name(packet::Protocol protocol);

/// A number, or a name such as `ef` or `af41`.
Dscp parse_dscp(std::string_view text);

/// The port of a service such as `ssh`.
std::optional<std::uint16_t> port_of_service(std::string_view name);
/// A number, or a service's name.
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
/// A network as for parse_network(), or `FIRST-LAST`.
AddressRange parse_address_range(std::string_view text);
/// Refuses ends of two families, or in the wrong order.
AddressRange checked_range(const packet::IpAddress& first, const packet::IpAddress& last);
packet::MacAddress parse_mac(std::string_view text);

/// `ADDRESS:PORT` or `[IPV6]:PORT`. `localhost:PORT` and `PORT` mean 127.0.0.1, and `:PORT` means 0.0.0.0.
Endpoint parse_endpoint(std::string_view text);

}  // namespace sluice::config
