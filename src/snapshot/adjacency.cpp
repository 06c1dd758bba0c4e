#include "sluice/snapshot/adjacency.hpp"

#include <algorithm>
#include <bit>

#include <rte_random.h>

namespace sluice::snapshot {
namespace {

void point_at(Adjacency& adjacency, const port::Link& link, const packet::MacAddress& mac,
              Adjacency::State state) {
    std::ranges::copy(link.mac.bytes, std::ranges::copy(mac.bytes, adjacency.macs.begin()).out);
    adjacency.port = link.port;
    adjacency.state = state;
    adjacency.ready_mtu = state == Adjacency::State::ready ? link.mtu : 0;
    adjacency.plain_mtu = link.vlan ? 0 : adjacency.ready_mtu;
    if (!link.vlan) return;
    packet::store_be32(&adjacency.vlan_tag, static_cast<std::uint32_t>(packet::EtherType::vlan) << 16 |
                                                static_cast<std::uint32_t>(*link.vlan));
}

/// Four for each neighbour, or for very many of them two.
std::size_t slots_for(std::size_t neighbors) {
    return std::bit_ceil(std::clamp<std::size_t>(1 << 12, 2 * neighbors, 4 * neighbors) + 2);
}

}  // namespace

std::uint64_t hash_of(const config::OnLink& at, std::uint64_t seed) {
    return packet::keyed_hash(packet::FlowKey::of(at.address, at.address, {}, 0, 0, at.interface), seed);
}

Adjacencies::Adjacencies(const port::Links& links, std::span<const route::NextHop> hops,
                         std::span<const config::Neighbor> fixed, std::span<const LearnedNeighbor> learned,
                         std::optional<packet::MacAddress> placeholder)
    : hops_(hops.begin(), hops.end()),
      by_hop_(hops.size()),
      neighbors_(slots_for(fixed.size() + learned.size())),
      slot_shift_(64 - std::countr_zero(neighbors_.size())) {
    std::vector<Address> addresses;
    addresses.reserve(learned.size() + fixed.size());
    for (const LearnedNeighbor& entry : learned) addresses.push_back(Address::of(entry.neighbor.at));
    for (const config::Neighbor& neighbor : fixed) addresses.push_back(Address::of(neighbor.at));
    seeds_ = choose_seeds(addresses);

    using enum Adjacency::State;
    std::vector<bool> has_neighbors(links.ids().size());
    const auto add = [&](const config::Neighbor& neighbor, Adjacency::State state) {
        const Address at = Address::of(neighbor.at);
        Neighbor& entry = neighbors_[slot_of(at)];
        entry.at = at;
        has_neighbors[static_cast<std::size_t>(neighbor.at.interface)] = true;
        entry.adjacency.interface = neighbor.at.interface;
        point_at(entry.adjacency, links[neighbor.at.interface], neighbor.mac, state);
    };
    for (const LearnedNeighbor& entry : learned) add(entry.neighbor, entry.stale ? stale : ready);
    for (const config::Neighbor& neighbor : fixed) add(neighbor, ready);

    for (std::size_t i = 0; i < hops.size(); ++i) {
        const port::Link& link = links[hops[i].interface];
        Adjacency& adjacency = by_hop_[i];
        adjacency.interface = hops[i].interface;
        mtus_.push_back(hops[i].mtu ? std::min<std::uint32_t>(link.mtu, *hops[i].mtu) : link.mtu);
        has_route_mtus_ |= mtus_.back() != link.mtu;
        if (placeholder || !link.has_ethernet)
            point_at(adjacency, link, placeholder.value_or(link.mac), ready);
        if (hops[i].gateway) {
            const Adjacency& known =
                neighbors_[slot_of(Address::of({hops[i].interface, *hops[i].gateway}))].adjacency;
            if (known.state != unresolved)
                point_at(adjacency, link, packet::load<packet::MacAddress>(known.macs.data()), known.state);
        }
        adjacency.by_destination =
            !hops[i].gateway && has_neighbors[static_cast<std::size_t>(hops[i].interface)];
        if (adjacency.by_destination) adjacency.plain_mtu = 0;
    }
}

// About every other seed gives each host of a subnet a slot of its own, and the rare one heaps them up.
Adjacencies::Seeds Adjacencies::choose_seeds(std::span<const Address> all) const {
    constexpr unsigned tries = 8;
    Seeds best{};
    std::size_t fewest = SIZE_MAX;
    for (unsigned tried = 0; tried < tries && fewest != 0; ++tried) {
        const Seeds seeds{rte_rand() | 1, rte_rand() | 1, rte_rand() | 1};
        std::vector<bool> taken(neighbors_.size());
        for (const Address& at : all) taken[home_of(at, seeds)] = true;
        const std::size_t sharing = all.size() - std::ranges::count(taken, true);
        if (sharing < fewest) best = seeds, fewest = sharing;
    }
    return best;
}

config::OnLink Adjacencies::neighbor(route::HopId hop, const packet::FlowKey& key) const {
    const route::NextHop& next = hops_[static_cast<std::size_t>(hop)];
    return {next.interface, next.gateway ? *next.gateway : key.dst()};
}

}  // namespace sluice::snapshot
