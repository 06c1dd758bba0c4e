#include "sluice/classify/nat.hpp"

#include <utility>

#include "sluice/classify/chain_walk.hpp"
#include "sluice/conntrack/datagram.hpp"

namespace sluice::classify {
namespace {

using config::Translation;

/// What a hash of a host's address is for. Each use has its own seed, so that the choices are independent.
enum class Choice : std::uint8_t { address, destination, port };

/// A number below `count`, which is the same for all connections of one host (RFC 4787, REQ-2).
template <class Number>
Number choose_for(const packet::IpAddress& host, Choice what, Number count) {
    if (count <= 1) return 0;
    return packet::keyed_hash(packet::FlowKey::of(host, host, {}), static_cast<unsigned>(what)) % count;
}

packet::IpAddress address_for(const packet::IpAddress& host, const config::AddressRange& pool) {
    if (pool.low == pool.high) return pool.low;
    const unsigned unused = 128 - host.bits();
    const packet::AddressBits count = ((bits_of(pool.high) - bits_of(pool.low)) >> unused) + 1;
    return packet::address_of(host.family,
                              bits_of(pool.low) + (choose_for(host, Choice::address, count) << unused));
}

/// A port that lies in the range stays, as on Linux. If the entry matches a range of the same length, each
/// port keeps its place in the range. Otherwise the client's address chooses.
std::uint16_t port_for(const packet::FlowKey& key, const config::Match& entry, config::PortRange ports) {
    const auto contains = [&](config::PortRange range) {
        return range.low <= key.dport() && key.dport() <= range.high;
    };
    if (contains(ports)) return key.dport();
    if (entry.dport.size() == 1 && contains(entry.dport[0]) &&
        entry.dport[0].high - entry.dport[0].low == ports.high - ports.low)
        return ports.low + (key.dport() - entry.dport[0].low);
    return ports.low + choose_for(key.src(), Choice::port, ports.high - ports.low + 1U);
}

/// Whether `dnat` sends a packet back to the subnet that it came from. Without source NAT, the server would
/// then reply straight to the client, bypassing the router.
bool is_hairpin(const route::Fib& fib, const packet::FlowKey& arrived, const packet::FlowKey& routed,
                packet::InterfaceId out) {
    return out == arrived.in && arrived.dst() != routed.dst() && fib.is_on_subnet({out, arrived.src()});
}

/// The interface's first address in the subnet of the next hop, or else its first routed one. A deprecated
/// address is the last resort.
std::optional<packet::IpAddress> masquerade_address(const route::Fib& fib, const route::NextHop& hop,
                                                    const packet::FlowKey& key) {
    std::optional<packet::IpAddress> first, deprecated;
    for (const packet::Prefix& own : fib.addresses(hop.interface)) {
        if (own.address.family != key.family() || own.address.is_link_local()) continue;
        if (fib.is_deprecated(own.address)) {
            deprecated = deprecated.value_or(own.address);
        } else if (own.contains(hop.gateway.value_or(key.dst()))) {
            return own.address;
        } else {
            first = first.value_or(own.address);
        }
    }
    return first ? first : deprecated;
}

}  // namespace

Nat::List::List(const config::NatList& entries, eal::Heap heap, const List* previous)
    : rules(std::make_shared<std::vector<config::Rule>>(entries.rules), config::Action::forward, heap,
            previous ? &previous->rules : nullptr),
      translations(entries.translations) {}

Nat::Nat(const config::Config& config, eal::Heap heap, const Nat* previous)
    : dnat_(config.dnat, heap, previous ? &previous->dnat_ : nullptr),
      snat_(config.snat, heap, previous ? &previous->snat_ : nullptr) {}

cache::BurstMask Nat::translate_destinations(const Tables& tables, std::span<packet::Summary> packets,
                                             cache::BurstMask mask, const config::Rule** entries) const {
    if (dnat_.translations.empty() || mask == 0) return 0;
    ChainWalk::ByPacket<config::Details> details;
    if (dnat_.rules.uses_routes) tables.add_route_details(packets, details.data());
    ChainWalk walk{dnat_.rules, packets, details.data(), nullptr};
    walk.run(dnat_.rules.main(), mask);
    cache::BurstMask changed = 0;
    cache::for_each_packet(mask, [&](std::size_t i) {
        if (walk.decided_by[i] == RuleId::none) return;
        const config::Rule& entry = dnat_.rules.rule(walk.decided_by[i]);
        if (entries != nullptr) entries[i] = &entry;
        const auto& pool = dnat_.translations[static_cast<std::size_t>(walk.decided_by[i]) - 1].destinations;
        if (pool.empty()) return;
        packet::FlowKey& key = packets[i].key;
        const packet::FlowKey arrived = key;
        const config::Destination& to = pool[choose_for(key.src(), Choice::destination, pool.size())];
        key.set_dst(address_for(key.src(), to.addresses));
        if (to.ports && key.protocol != packet::Protocol::sctp)
            key.dport_be = packet::swap16(port_for(arrived, entry.match, *to.ports));
        changed |= cache::BurstMask{!conntrack::same_destination(arrived, key)} << i;
    });
    return changed;
}

void Nat::choose_sources(const Tables& tables, std::span<const packet::Summary> routed, cache::BurstMask mask,
                         const packet::Summary* arrived, const Verdict* verdicts,
                         SourceChoice* choices) const {
    cache::BurstMask forwarded = 0;
    cache::for_each_packet(mask, [&](std::size_t i) {
        choices[i] = {.address = routed[i].key.src()};
        forwarded |= cache::BurstMask{verdicts[i].fate == packet::Fate::forward} << i;
    });
    if (forwarded == 0 || (dnat_.translations.empty() && snat_.translations.empty())) return;
    const auto hop_of = [&](std::size_t i) -> const route::NextHop& {
        return tables.next_hops()[static_cast<std::size_t>(verdicts[i].hop)];
    };
    ChainWalk::ByPacket<config::Details> details;
    cache::for_each_packet(forwarded, [&](std::size_t i) { details[i].out = hop_of(i).interface; });
    ChainWalk walk{snat_.rules, routed, details.data(), nullptr};
    walk.run(snat_.rules.main(), forwarded);
    // The address to masquerade as is the same for all packets of one family to one gateway.
    std::optional<std::pair<route::HopId, packet::Family>> known;
    std::optional<packet::IpAddress> own;
    cache::for_each_packet(forwarded, [&](std::size_t i) {
        SourceChoice& choice = choices[i];
        if (walk.decided_by[i] == RuleId::none) {
            if (is_hairpin(tables.fib(), arrived[i].key, routed[i].key, details[i].out))
                choice.address = arrived[i].key.dst();
            return;
        }
        choice.entry = &snat_.rules.rule(walk.decided_by[i]);
        const Translation& to = snat_.translations[static_cast<std::size_t>(walk.decided_by[i]) - 1];
        choice.ports = to.ports;
        if (to.kind == Translation::Kind::addresses)
            choice.address = address_for(choice.address, to.addresses);
        if (to.kind != Translation::Kind::masquerade) return;
        const std::pair way{verdicts[i].hop, routed[i].key.family()};
        if (std::exchange(known, way) != way || !hop_of(i).gateway)
            own = masquerade_address(tables.fib(), hop_of(i), routed[i].key);
        choice.address = own.value_or(choice.address);
        choice.masquerades = true;
        choice.lacks_address = !own;
    });
}

}  // namespace sluice::classify
