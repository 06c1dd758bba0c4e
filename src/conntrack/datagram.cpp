#include "sluice/conntrack/datagram.hpp"

#include <algorithm>
#include <array>

namespace sluice::conntrack {
namespace {

using packet::FlowKey;

struct Query {
    packet::Protocol protocol;
    std::uint8_t request, reply;
};

/// ICMP's echo, timestamp, information and address mask queries, and ICMPv6's echo and node information.
constexpr std::array<Query, 6> queries{{{packet::Protocol::icmp, 8, 0},
                                        {packet::Protocol::icmp, 13, 14},
                                        {packet::Protocol::icmp, 15, 16},
                                        {packet::Protocol::icmp, 17, 18},
                                        {packet::Protocol::icmpv6, 128, 129},
                                        {packet::Protocol::icmpv6, 139, 140}}};

Identity identify_unless_error(const FlowKey& key, const Datagram& datagram) {
    Tuple tuple = plain_tuple(key);
    if (key.has(FlowKey::later_fragment) || (carries_ports(key.protocol) && !key.has(FlowKey::has_ports)))
        return {};
    if (key.protocol != packet::Protocol::icmp && key.protocol != packet::Protocol::icmpv6)
        return {tuple, Role::plain};
    if (key.protocol != icmp_of(key.family()) || datagram.transport.size() < icmp_header) return {};
    const std::uint8_t type = datagram.transport[0];
    for (const Query& query : queries) {
        if (query.protocol != key.protocol || (type != query.request && type != query.reply)) continue;
        tuple.sport_be = packet::load<std::uint16_t>(&datagram.transport[icmp_id]);
        tuple.dport_be = packet::swap16(query.request << 8 | datagram.transport[1]);
        if (type == query.request) return {tuple, Role::request};
        std::swap(tuple.sport_be, tuple.dport_be);
        return {tuple, Role::reply};
    }
    return {};
}

}  // namespace

std::uint8_t icmp_reply_to(std::uint8_t request) {
    const auto* const query = std::ranges::find(queries, request, &Query::request);
    return query != queries.end() ? query->reply : request;
}

packet::ParsedIp Datagram::parse(packet::Family family, packet::Bytes bytes) {
    constexpr std::uint32_t longest = 0xffff + packet::ipv6::size;
    return packet::parse_ip(family, bytes, longest, packet::Origin::capture);
}

Datagram Datagram::of(const packet::ParsedIp& parsed, std::span<std::uint8_t> bytes) {
    const std::size_t end = std::min<std::size_t>(bytes.size(), parsed.length);
    const std::size_t start = parsed.summary.key.has(FlowKey::later_fragment)
                                  ? end
                                  : std::min<std::size_t>(end, parsed.transport_offset);
    return {bytes.data(), bytes.subspan(start, end - start), parsed.length - parsed.transport_offset,
            parsed.fragment};
}

std::optional<Quote> Quote::in(const FlowKey& key, const Datagram& error) {
    if (error.transport.size() <= icmp_header || !is_icmp_error(key, error.transport[0])) return std::nullopt;
    const std::span bytes = error.transport.subspan(icmp_header);
    const packet::ParsedIp parsed = Datagram::parse(key.family(), bytes);
    if (parsed.fate != packet::Fate::forward) return std::nullopt;
    return Quote{parsed.summary.key, Datagram::of(parsed, bytes)};
}

bool is_icmp_reply(std::uint8_t type) {
    return std::ranges::count(queries, type, &Query::reply) != 0;
}

Identity identify(const FlowKey& key, const Datagram& datagram) {
    const std::optional<Quote> quote = Quote::in(key, datagram);
    if (!quote) return identify_unless_error(key, datagram);
    const Identity quoted = identify_unless_error(quote->key, quote->datagram);
    // An error must be addressed to the sender of the quoted packet. Otherwise it could carry data to a host
    // that never asked.
    if (quoted.role == Role::none || quote->key.src() != key.dst()) return {};
    return {quoted.tuple.reversed(), Role::error};
}

}  // namespace sluice::conntrack
