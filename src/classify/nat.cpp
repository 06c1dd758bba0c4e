#include "sluice/classify/nat.hpp"

#include "sluice/classify/chain_walk.hpp"
#include "sluice/conntrack/datagram.hpp"

namespace sluice::classify {
namespace {

using config::Translation;

/// The same for all connections of one host (RFC 4787, REQ-2).
packet::IpAddress address_for(const packet::IpAddress& host, const config::AddressRange& pool) {
    const unsigned unused = 128 - host.bits();
    const packet::AddressBits others = (bits_of(pool.high) - bits_of(pool.low)) >> unused;
    if (others == 0) return pool.low;
    const packet::AddressBits offset =
        packet::keyed_hash(packet::FlowKey::of(host, host, {}), 0) % (others + 1);
    return packet::address_of(host.family, bits_of(pool.low) + (offset << unused));
}

// A server on its client's own subnet would answer it directly, past the router.
bool is_hairpin(const route::Fib& fib, const packet::FlowKey& arrived, const packet::FlowKey& routed,
                packet::InterfaceId out) {
    return out == arrived.in && arrived.dst() != routed.dst() &&
           std::ranges::any_of(fib.addresses(out),
                               [&](const packet::Prefix& subnet) { return subnet.contains(arrived.src()); });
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
        if (entries != nullptr) entries[i] = &dnat_.rules.rule(walk.decided_by[i]);
        const Translation& to = dnat_.translations[static_cast<std::size_t>(walk.decided_by[i]) - 1];
        packet::FlowKey& key = packets[i].key;
        const packet::FlowKey arrived = key;
        if (to.kind != Translation::Kind::none) key.set_dst(to.addresses.low);
        if (to.port && key.protocol != packet::Protocol::sctp) key.dport_be = packet::swap16(*to.port);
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
    cache::for_each_packet(forwarded, [&](std::size_t i) {
        SourceChoice& choice = choices[i];
        if (walk.decided_by[i] == RuleId::none) {
            if (is_hairpin(tables.fib(), arrived[i].key, routed[i].key, details[i].out))
                choice.address = arrived[i].key.dst();
            return;
        }
        choice.entry = &snat_.rules.rule(walk.decided_by[i]);
        const Translation& to = snat_.translations[static_cast<std::size_t>(walk.decided_by[i]) - 1];
        if (to.kind == Translation::Kind::addresses)
            choice.address = address_for(choice.address, to.addresses);
        if (to.kind != Translation::Kind::masquerade) return;
        const std::optional<packet::IpAddress> own =
            masquerade_address(tables.fib(), hop_of(i), routed[i].key);
        choice.address = own.value_or(choice.address);
        choice.masquerades = true;
        choice.lacks_address = !own;
    });
}

}  // namespace sluice::classify
