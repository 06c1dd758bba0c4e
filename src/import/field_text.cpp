#include "field_text.hpp"

#include <bitset>

#include <fmt/format.h>
#include <netdb.h>

#include "sluice/config/values.hpp"
#include "sluice/text/names.hpp"

namespace sluice::import {
namespace {

using packet::Family;
using packet::Protocol;

/// Names that iptables and nftables print, in case /etc/protocols is missing or another system's. A config's
/// `ipip` is 4, as in common speech.
constexpr text::Named<std::uint8_t> more_protocols[] = {{"ipencap", 4},
                                                        {"ipv4", 4},
                                                        {"ipip", 94},
                                                        {"egp", 8},
                                                        {"igp", 9},
                                                        {"rdp", 27},
                                                        {"ipv6", 41},
                                                        {"ospfigp", 89},
                                                        {"etherip", 97},
                                                        {"comp", 108},
                                                        {"ipcomp", 108},
                                                        {"mh", 135},
                                                        {"mobility-header", 135},
                                                        {"hip", 139},
                                                        {"ipv6-nonxt", 59}};

Number read_protocol(std::string_view text) {
    for (const auto& [name, number] : more_protocols)
        if (text::equal_ignoring_case(name, text)) return number;
    protoent entry{}, *found = nullptr;
    std::array<char, 1024> strings{};
    getprotobyname_r(std::string{text}.c_str(), &entry, strings.data(), strings.size(), &found);
    if (found != nullptr && found->p_proto <= UINT8_MAX) return found->p_proto;
    return static_cast<Number>(config::parse_protocol(text));
}

template <class TypeOrCode>
Number icmp_number_in(const std::vector<config::Range<TypeOrCode>>& meanings, Family family) {
    for (const auto& [low, high] : meanings) {
        const auto number = static_cast<std::uint8_t>(low);
        if (low == high && low == config::icmp_number<TypeOrCode>(family, number)) return number;
    }
    throw Unsupported("an ICMP name of the other IP version");
}

std::string write_icmp_type(unsigned number, Family family) {
    const auto type = config::icmp_number<config::IcmpType>(family, static_cast<std::uint8_t>(number));
    for (const char* name :
         {"echo-request", "echo-reply", "destination-unreachable", "time-exceeded", "parameter-problem",
          "packet-too-big", "source-quench", "redirect", "nd-router-solicit", "nd-router-advert",
          "nd-neighbor-solicit", "nd-neighbor-advert", "nd-redirect"}) {
        if (std::ranges::count(config::parse_icmp_types(name), type, &config::Range<config::IcmpType>::low) !=
            0)
            return name;
    }
    return std::to_string(number);
}

std::string write_interface(const Span& span) {
    const packet::IpAddress letters = packet::address_of(Family::ipv6, span.low);
    const std::string name{letters.bytes.begin(), std::ranges::find(letters.bytes, 0)};
    return span.low == span.high ? name : name + '+';
}

std::string write_addresses(const config::AddressRange& range) {
    if (range.low == range.high) return to_string(range.low);
    std::vector<packet::Prefix> prefixes;
    config::append_prefixes(range, prefixes);
    return prefixes.size() == 1 ? to_string(prefixes[0]) : to_string(range.low) + '-' + to_string(range.high);
}

/// Covers the values with tests that each examine as few flags as they can.
std::vector<std::string> write_tcp_flags(const ValueList& values) {
    using FlagSets = std::bitset<256>;
    const auto passing = [](unsigned set, unsigned examined) {
        FlagSets all;
        for (unsigned flags = 0; flags < all.size(); ++flags) all[flags] = ((flags ^ set) & examined) == 0;
        return all;
    };
    FlagSets wanted, covered;
    for (const Span& span : values.spans)
        for (Number flags = span.low; flags <= span.high; ++flags)
            wanted.set(static_cast<std::size_t>(flags));
    std::vector<std::string> tests;
    for (unsigned flags = 0; flags < wanted.size(); ++flags) {
        if (!wanted[flags] || covered[flags]) continue;
        unsigned examined = UINT8_MAX;
        for (unsigned bit = 1; bit <= UINT8_MAX; bit *= 2)
            if ((passing(flags, examined & ~bit) & ~wanted).none()) examined &= ~bit;
        covered |= passing(flags, examined);
        tests.push_back(config::tcp_flags_name(static_cast<config::TcpFlags>(flags & examined)) + '/' +
                        config::tcp_flags_name(static_cast<config::TcpFlags>(examined)));
    }
    return tests;
}

Cases to_prefixes(const char* ipv4, const char* ipv6) {
    Cases cases;
    for (const char* text : {ipv4, ipv6}) {
        if (text == nullptr) continue;
        const config::AddressRange range = read_addresses(text);
        cases.push_back(both(of_family(range.low.family), where(Field::dst, values_of({span_of(range)})))[0]);
    }
    return cases;
}

}  // namespace

Span interface_span(std::string_view name, bool wildcard) {
    packet::IpAddress letters{Family::ipv6};
    if (name.size() >= letters.bytes.size() || name != printable(name) || (name.empty() && !wildcard))
        throw Unsupported("the interface name " + quote(name));
    // Each tool has one wildcard character and takes the other literally, whereas a config has both.
    if (!wildcard && (name.ends_with('+') || name.ends_with('*')))
        throw Unsupported(
            fmt::format("the interface name {}, whose '{}' is no wildcard here but would be one in a config",
                        quote(name), name.back()));
    std::ranges::copy(name, letters.bytes.begin());
    return {bits_of(letters), bits_of(letters) | (wildcard ? packet::host_mask(8 * name.size()) : 0)};
}

Span span_of(const config::AddressRange& range) {
    return {bits_of(range.low), bits_of(range.high) | packet::host_mask(range.high.bits())};
}

config::AddressRange read_addresses(std::string_view text) {
    const std::size_t slash = text.find('/');
    if (slash == std::string_view::npos) return config::parse_address_range(text);
    const std::string_view mask = text.substr(slash + 1);
    if (!packet::IpAddress::parse(mask)) return config::range_of(config::parse_prefix(text));
    return config::range_of(
        config::parse_prefix(fmt::format("{}/{}", text.substr(0, slash), read_netmask(mask))));
}

unsigned read_netmask(std::string_view text) {
    const packet::IpAddress mask = config::parse_address(text);
    for (unsigned length = 0; length <= mask.bits(); ++length)
        if (bits_of(mask) == ~packet::host_mask(length)) return length;
    throw Unsupported("a netmask with gaps");
}

config::Dscp read_dscp(std::string_view text) {
    return config::parse_dscp(text == "lephb" ? "le" : text);
}

Number read_number(Field field, std::string_view text, Family family) {
    if (field == Field::proto) return read_protocol(text);
    if (holds_ports(field)) return config::parse_port(text);
    if (field == Field::dscp) return static_cast<Number>(read_dscp(text));
    if (field == Field::icmp_type) return icmp_number_in(config::parse_icmp_types(text), family);
    if (field == Field::icmp_code) return icmp_number_in(config::parse_icmp_codes(text), family);
    if (field == Field::family)
        return text::choose<unsigned>("family", text,
                                      {{"ipv4", 0}, {"ip", 0}, {"4", 0}, {"ipv6", 1}, {"ip6", 1}, {"6", 1}});
    return config::parse_number(text, "a value", 0, static_cast<std::uint32_t>(highest_of(field)));
}

std::vector<std::string> write_values(Field field, const ValueList& values, Family family) {
    if (field == Field::tcp_flags) return write_tcp_flags(values);
    std::vector<std::string> words;
    for (const Span& span : values.spans) {
        const auto low = static_cast<unsigned>(span.low), high = static_cast<unsigned>(span.high);
        if (field == Field::in || field == Field::out) {
            words.push_back(write_interface(span));
        } else if (holds_addresses(field)) {
            words.push_back(write_addresses({address_of(family, span.low), address_of(family, span.high)}));
        } else if (highest_of(field) == 1) {
            return {low == 0 ? "false" : "true"};
        } else if (field == Field::proto || field == Field::state) {
            constexpr std::array states{"new", "established", "related", "invalid"};
            for (unsigned each = low; each <= high; ++each)
                words.push_back(field == Field::state ? states.at(each)
                                                      : config::protocol_name(static_cast<Protocol>(each)));
        } else if (field == Field::icmp_type && low == high) {
            words.push_back(write_icmp_type(low, family));
        } else {
            words.push_back(low == high ? std::to_string(low) : fmt::format("{}-{}", low, high));
        }
    }
    return words;
}

std::pair<std::uint64_t, std::string_view> in_largest_unit(
    std::uint64_t amount, std::initializer_list<text::Named<std::uint64_t>> units) {
    const auto* unit =
        std::ranges::find_if(units, [&](const auto& each) { return amount % each.value == 0; });
    return {amount / unit->value, unit->name};
}

Cases of_protocol(Protocol protocol) {
    Cases cases = where(Field::proto, just(protocol));
    if (protocol != Protocol::icmp && protocol != Protocol::icmpv6) return cases;
    return both(of_family(protocol == Protocol::icmp ? Family::ipv4 : Family::ipv6), cases);
}

Cases with_transport_header() {
    return where(Field::fragment, just(false));
}

Cases of_address_type(std::string_view type, bool of_source) {
    const std::string name = text::lower_case(type);
    const Field own = of_source ? Field::own_source : Field::local;
    if (name == "local") return where(own, just(true));
    if (name == "unicast") return where(own, just(false));
    if (name != "multicast" && name != "broadcast" && name != "anycast")
        throw Unsupported("the address type " + quote(type));
    // A packet from any of these, or to a subnet's broadcast or anycast address, is never forwarded.
    if (of_source || name == "anycast") return {};
    return name == "multicast" ? to_prefixes("224.0.0.0/4", "ff00::/8")
                               : to_prefixes("255.255.255.255", nullptr);
}

Cases with_connection() {
    return where_not(Field::state, just(config::ConnectionState::invalid));
}

Cases with_reverse_path(bool is_strict) {
    return is_strict ? where(Field::reverse_path, just(ReversePath::ingress))
                     : where_not(Field::reverse_path, just(ReversePath::nowhere));
}

std::string write_nat_ports(config::PortRange ports) {
    if (ports.low == 0) throw Unsupported("a translation to port 0");
    return write_values(Field::dport, {{{ports.low, ports.high}}}, {})[0];
}

std::string write_tcp_mss(config::TcpMss mss) {
    return mss == config::TcpMss::fit_mtu ? "auto" : std::to_string(static_cast<unsigned>(mss));
}

}  // namespace sluice::import
