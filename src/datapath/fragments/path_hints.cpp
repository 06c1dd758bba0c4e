#include "sluice/datapath/fragments/path_hints.hpp"

namespace sluice::datapath {
namespace {

using packet::FlowKey;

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

void PathHints::add(FlowKey& key, const packet::ParsedIp& parsed, packet::Bytes ip) {
    if (!key.has(FlowKey::later_fragment) && parsed.transport_offset < ip.size()) {
        if (const auto path = path_of_quoted(key, ip.subspan(parsed.transport_offset)))
            route::set_path_hash(key, *path);
    }
    if (parsed.fragment) add_to_fragment(key, parsed.place);
}

void PathHints::add_to_fragment(FlowKey& key, const packet::FragmentPlace& place) {
    const FlowKey datagram = datagram_of(key, place.id);
    auto* entry = paths_.find(datagram);
    if (key.has(FlowKey::later_fragment)) {
        if (entry == nullptr) entry = &paths_.insert(datagram, std::nullopt);
        if (entry->value) route::set_path_hash(key, *entry->value);
    } else if (entry != nullptr && !entry->value) {
        key = key.without_path_hint();
        key.flags |= FlowKey::path_by_addresses;
    } else {
        // Anything counted so far belongs to an earlier datagram with this id.
        entry = &paths_.insert(datagram, route::path_hash(key));
    }
    paths_.count(*entry, place);
}

}  // namespace sluice::datapath
