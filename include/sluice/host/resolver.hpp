#pragma once

#include "sluice/host/identity.hpp"
#include "sluice/host/neighbor_table.hpp"

namespace sluice::host {

/// The router's part in ARP and neighbour discovery: it answers, announces, asks and remembers.
class Resolver {
public:
    /// So many gateways are kept resolved without traffic, and are exempt from the limits on solicitations.
    static constexpr std::size_t most_gateways = 256;
    static constexpr std::chrono::seconds gateway_interval{10};

    /// Both must outlive it.
    Resolver(const Identity& identity, Outlet& outlet);
    Resolver(const Resolver&) = delete;
    Resolver& operator=(const Resolver&) = delete;

    /// Call whenever the config changes, with the identity already changed.
    void configure(std::span<const config::Neighbor> fixed, std::span<const config::OnLink> gateways);
    /// Announces an interface's addresses and asks for its gateways, at the next tick and once more later.
    void greet(packet::InterfaceId link, Time now);

    void hear(const Arrival& arrival, Time now);
    void resolve(const config::OnLink& neighbor, Time now);
    /// Call several times a second.
    void tick(Time now);

    [[nodiscard]] NeighborTable& table() { return table_; }
    /// Static, known and unanswered neighbours, by interface and address.
    [[nodiscard]] std::vector<NeighborReport> report(Time now) const;

private:
    void hear(const Arrival& arrival, const Solicitation& question, Time now);
    void announce(packet::InterfaceId link, Time now);
    [[nodiscard]] bool may_learn(const config::OnLink& at) const;

    const Identity& identity_;
    Outlet& outlet_;
    NeighborTable table_;
    PeerLimiter answers_{{100, 100}, {10000, 1000}};
    std::map<config::OnLink, packet::MacAddress> fixed_;
    std::set<config::OnLink> gateways_;
    Time gateways_due_ = Time::min();
    std::multimap<packet::InterfaceId, Time> greetings_;
};

}  // namespace sluice::host
