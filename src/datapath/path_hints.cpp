#include "sluice/datapath/path_hints.hpp"

#include <algorithm>
#include <optional>

namespace sluice::datapath {
namespace {

using packet::FlowKey;

constexpr std::size_t datagram_sets = 512;

/// If the packet is an ICMP error, the path of the replies to the packet that it quotes.
std::optional<route::PathHash> path_of_quoted(const FlowKey& key, packet::Bytes message) {
    constexpr std::size_t icmp_header = 8;
    if (message.size() <= icmp_header || !is_icmp_error(key, message[0])) return std::nullopt;
    // A quote is cut short, as by a snap length.
    const packet::ParsedIp quoted =
        packet::parse_ip(key.family(), message.subspan(icmp_header), 0xffff, packet::Origin::capture);
    if (!quoted.has_key || quoted.summary.key.src() != key.dst()) return std::nullopt;
    return route::path_hash(quoted.summary.key.reversed());
}

}  // namespace

PathHints::PathHints() : sets_(datagram_sets) {}

void PathHints::add(FlowKey& key, const packet::ParsedIp& parsed, packet::Bytes ip) {
    if (!key.has(FlowKey::later_fragment) && parsed.transport_offset < ip.size()) {
        if (const auto path = path_of_quoted(key, ip.subspan(parsed.transport_offset)))
            route::set_path_hash(key, *path);
    }
    if (parsed.fragment) add_to_fragment(key, parsed.place);
}

void PathHints::add_to_fragment(FlowKey& key, const packet::FragmentPlace& place) {
    Datagram& datagram = find_or_insert(key, place.id);
    if (key.has(FlowKey::later_fragment)) {
        // If it is ahead of the first fragment, the whole datagram can only go by its addresses.
        datagram.by_addresses |= datagram.bytes_seen == 0;
        if (!datagram.by_addresses) route::set_path_hash(key, datagram.path);
    } else if (datagram.by_addresses) {
        key = key.without_path_hint();
        key.flags |= FlowKey::path_by_addresses;
    } else {
        // Anything counted so far belongs to an earlier datagram with this id.
        datagram = {.tag = datagram.tag, .path = route::path_hash(key)};
    }
    datagram.bytes_seen += place.length;
    if (place.last) datagram.length = place.offset + place.length;
    if (datagram.length != 0 && datagram.bytes_seen >= datagram.length) datagram = {};
}

PathHints::Datagram& PathHints::find_or_insert(const FlowKey& key, std::uint32_t id) {
    // The seed is fixed so that a replay repeats. Aiming at a set gains no more than flooding them all.
    const std::uint64_t hash = packet::keyed_hash(datagram_of(key, id), 0);
    const auto tag = static_cast<std::uint32_t>(hash >> 32) | 1;

    Set& set = sets_[hash % datagram_sets];
    if (const auto known = std::ranges::find(set, tag, &Datagram::tag); known != set.end()) return *known;
    const auto victim = std::ranges::find(set.begin(), set.end() - 1, 0U, &Datagram::tag);
    std::move_backward(set.begin(), victim, victim + 1);
    return set.front() = {.tag = tag};
}

}  // namespace sluice::datapath
