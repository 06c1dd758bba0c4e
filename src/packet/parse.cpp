#include "sluice/packet/parse.hpp"

#include <algorithm>

#include "sluice/packet/checksum.hpp"
#include "sluice/packet/headers.hpp"

namespace sluice::packet {
namespace {

enum ExtensionHeader : std::uint8_t {
    hop_by_hop = 0,
    routing = 43,
    fragment_header = 44,
    authentication = 51,
    no_next_header = 59,
    destination_options = 60,
};

/// RFC 791 section 3.1. Source routes are refused, as RFC 7126 sections 4.3 and 4.4 advise.
Fate check_options(Bytes options) {
    constexpr std::uint8_t loose_source_route = 131;
    constexpr std::uint8_t strict_source_route = 137;
    while (!options.empty() && options[0] != ipv4::end_of_options) {
        std::size_t length = 1;
        if (options[0] != ipv4::no_operation) {
            if (options.size() < 2 || options[1] < 2 || options[1] > options.size()) return Fate::bad_options;
            if (options[0] == loose_source_route || options[0] == strict_source_route)
                return Fate::source_route;
            length = options[1];
        }
        options = options.subspan(length);
    }
    return Fate::forward;
}

/// Whether a fragment could hide a header from the rules. A first fragment must hold the upper-layer header
/// (RFC 7112), or in IPv4 its first 8 bytes. A TCP fragment at offset 8 could overwrite the flags (RFC 1858
/// section 3.2).
bool splits_header(const ParsedIp& parsed) {
    const FlowKey& key = parsed.summary.key;
    const bool is_tcp = key.protocol == Protocol::tcp;
    if (key.has(FlowKey::later_fragment)) return is_tcp && parsed.place.offset == 8;
    if (key.has(FlowKey::ipv6) && key.protocol == Protocol{no_next_header}) return false;
    return parsed.length - parsed.transport_offset < (is_tcp && key.has(FlowKey::ipv6) ? tcp::size : 8);
}

/// Reads the ports and TCP's flags.
Fate parse_transport(Bytes bytes, ParsedIp& parsed) {
    FlowKey& key = parsed.summary.key;
    const std::uint32_t at = parsed.payload_offset = parsed.transport_offset;
    if (parsed.fragment && splits_header(parsed)) return Fate::bad_fragment;
    if (key.has(FlowKey::later_fragment) || !carries_ports(key.protocol)) return Fate::forward;

    const bool is_tcp = key.protocol == Protocol::tcp;
    const std::uint32_t length = parsed.length - at;
    if (length < 4) return Fate::bad_transport_header;
    if (bytes.size() < at + 4) return Fate::truncated;
    key.flags |= FlowKey::has_ports;
    key.sport_be = load<std::uint16_t>(&bytes[at]);
    key.dport_be = load<std::uint16_t>(&bytes[at + 2]);

    std::uint32_t header = is_tcp ? tcp::size : udp::size;
    if (length < header && !parsed.fragment) return Fate::bad_transport_header;
    if (is_tcp && length > tcp::flags && bytes.size() > at + tcp::flags) {
        parsed.summary.tcp_flags = bytes[at + tcp::flags];
        header = std::max(header, (bytes[at + tcp::data_offset] >> 4U) * 4U);
    }
    if (key.protocol != Protocol::sctp) parsed.payload_offset += std::min(header, length);
    return Fate::forward;
}

/// RFC 1812 section 5.2.2.
Fate parse_ipv4(Bytes bytes, std::uint32_t wire_length, Origin origin, ParsedIp& parsed) {
    if (bytes.size() < ipv4::size) return Fate::truncated;
    const std::uint8_t* ip = bytes.data();
    if (ip[0] >> 4 != 4) return Fate::bad_version;
    const unsigned header = ipv4::header_length(ip);
    if (header < ipv4::size) return Fate::bad_header_length;

    FlowKey& key = parsed.summary.key;
    key.set_addresses(Family::ipv4, ip + ipv4::src, ip + ipv4::dst);
    key.protocol = Protocol{ip[ipv4::protocol]};
    parsed.has_key = true;
    const std::uint16_t fragment = load_be16(ip + ipv4::fragment);
    const unsigned offset = (fragment & ipv4::offset_mask) * 8U;
    parsed.fragment = offset != 0 || (fragment & ipv4::more_fragments) != 0;
    if (offset != 0) key.flags |= FlowKey::later_fragment;

    parsed.length = load_be16(ip + ipv4::total_length);
    if (parsed.length == 0 && origin == Origin::capture) parsed.length = wire_length;
    if (parsed.length < header) return Fate::bad_total_length;
    if (bytes.size() < header) return Fate::truncated;
    parsed.transport_offset = header;
    parsed.place = {load_be16(ip + ipv4::id), static_cast<std::uint16_t>(offset),
                    static_cast<std::uint16_t>(parsed.length - header),
                    (fragment & ipv4::more_fragments) == 0};
    const Fate transport = parse_transport(bytes, parsed);

    if (origin == Origin::wire && Checksum{}.add(bytes.first(header)).value() != 0) return Fate::bad_checksum;
    if (parsed.length > wire_length) return Fate::truncated;
    if (offset != 0 && offset + parsed.length > 0xffff) return Fate::bad_fragment;
    const Fate options = check_options(bytes.subspan(ipv4::size, header - ipv4::size));
    return options == Fate::forward ? transport : options;
}

/// Walks to the upper-layer header (RFC 8200 section 4), which a first fragment must hold (RFC 7112).
Fate skip_extensions(Bytes bytes, ParsedIp& parsed) {
    constexpr unsigned unit = 8;
    FlowKey& key = parsed.summary.key;
    std::uint32_t& at = parsed.transport_offset = ipv6::size;
    for (unsigned seen = 0; !key.has(FlowKey::later_fragment); ++seen) {
        const auto kind = static_cast<std::uint8_t>(key.protocol);
        if (!is_ipv6_extension(key.protocol)) break;
        if (seen == max_extension_headers) return Fate::too_many_headers;
        if ((kind == hop_by_hop && seen != 0) || at + unit > parsed.length) return Fate::bad_extension_header;
        if (at + unit > bytes.size()) return Fate::truncated;

        unsigned length = kind == authentication ? (bytes[at + 1] + 2U) * 4 : (bytes[at + 1] + 1U) * unit;
        if (kind == fragment_header) {
            length = unit;
            const std::uint16_t field = load_be16(&bytes[at + 2]);
            const unsigned offset = field & ~7U;
            parsed.fragment |= offset != 0 || (field & 1) != 0;
            parsed.place = {load_be32(&bytes[at + 4]), static_cast<std::uint16_t>(offset),
                            static_cast<std::uint16_t>(parsed.length - at - unit), (field & 1) == 0};
            if (offset != 0) key.flags |= FlowKey::later_fragment;
            if (offset != 0 && offset + parsed.length - ipv6::size - unit > 0xffff) return Fate::bad_fragment;
        }
        if (at + length > parsed.length) return Fate::bad_extension_header;
        key.protocol = Protocol{bytes[at]};
        at += length;
    }
    return Fate::forward;
}

/// Neighbour discovery (RFC 4861) and MLD queries (RFC 3810 section 5.1.14), which never leave their link.
bool is_link_control(Bytes bytes, const ParsedIp& parsed) {
    constexpr std::uint8_t mld_query = 130, router_solicitation = 133, redirect = 137;
    const FlowKey& key = parsed.summary.key;
    const std::uint32_t at = parsed.transport_offset;
    if (key.protocol != Protocol::icmpv6 || parsed.fragment || at >= bytes.size() || at >= parsed.length)
        return false;
    if (bytes[at] == mld_query) return key.src().is_link_local();
    return bytes[at] >= router_solicitation && bytes[at] <= redirect;
}

Fate parse_ipv6(Bytes bytes, std::uint32_t wire_length, Origin origin, ParsedIp& parsed) {
    if (bytes.size() < ipv6::size) return Fate::truncated;
    const std::uint8_t* ip = bytes.data();
    if (ip[0] >> 4 != 6) return Fate::bad_version;
    parsed.summary.key.set_addresses(Family::ipv6, ip + ipv6::src, ip + ipv6::dst);
    parsed.summary.key.protocol = Protocol{ip[ipv6::next_header]};
    parsed.has_key = true;

    parsed.length = ipv6::size + load_be16(ip + ipv6::payload_length);
    if (parsed.length == ipv6::size && origin == Origin::capture && ip[ipv6::next_header] != no_next_header) {
        parsed.length = wire_length;
    }
    Fate fate = skip_extensions(bytes, parsed);
    if (fate == Fate::forward) fate = parse_transport(bytes, parsed);
    if (parsed.length > wire_length) return Fate::truncated;
    return fate == Fate::forward && is_link_control(bytes, parsed) ? Fate::local : fate;
}

}  // namespace

bool is_ipv6_extension(Protocol protocol) {
    const auto next = static_cast<std::uint8_t>(protocol);
    return next == hop_by_hop || next == routing || next == fragment_header || next == authentication ||
           next == destination_options;
}

ParsedIp parse_ip(Family family, Bytes bytes, std::uint32_t wire_length, Origin origin) {
    ParsedIp parsed;
    wire_length = std::max<std::uint32_t>(wire_length, bytes.size());
    parsed.fate = family == Family::ipv4 ? parse_ipv4(bytes, wire_length, origin, parsed)
                                         : parse_ipv6(bytes, wire_length, origin, parsed);
    parsed.summary.ip_length = std::min(parsed.length, 0xffffU);
    return parsed;
}

}  // namespace sluice::packet
