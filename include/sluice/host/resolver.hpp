#pragma once

#include <map>
#include <set>
#include <span>
#include <vector>

#include "sluice/host/local_interfaces.hpp"
#include "sluice/host/neighbor_table.hpp"

namespace sluice::host {

/// ARP and neighbour discovery: replies, announcements and address resolution.
class Resolver {
public:
    /// This many gateways are kept resolved without traffic, and are exempt from the limits on solicitations.
    static constexpr std::size_t max_gateways = 256;
    static constexpr std::chrono::seconds gateway_interval{10};

    /// Both must outlive it.
    Resolver(const LocalInterfaces& interfaces, Output& output);
    Resolver(const Resolver&) = delete;
    Resolver& operator=(const Resolver&) = delete;

    /// Call whenever the config changes, after updating the interfaces.
    void configure(std::span<const config::Neighbor> static_neighbors,
                   std::span<const config::OnLink> gateways);
    /// Announces an interface's addresses and resolves its gateways, at the next tick and once more later.
    void announce(packet::InterfaceId link, Time now);
    /// Forgets the learnt neighbours of these interfaces. On those that are up, pending resolutions restart.
    void flush(const std::set<packet::InterfaceId>& links, Time now);

    void input(const ReceivedFrame& received, Time now);
    /// In place of input() where Linux resolves neighbours: it answers only for NAT addresses that Linux
    /// lacks.
    void stand_in(const ReceivedFrame& received, Time now);
    /// Does nothing while the link is down.
    void resolve(const config::OnLink& neighbor, Time now);
    /// Call several times a second.
    void tick(Time now);

    [[nodiscard]] NeighborTable& table() { return table_; }
    /// Static, resolved and unresolved neighbours, by interface and address.
    [[nodiscard]] std::vector<NeighborReport> report(Time now) const;

private:
    void input(const ReceivedFrame& received, const Solicitation& solicitation, Time now);
    void send_reply(const ReceivedFrame& received, const Solicitation& solicitation);
    void send_announcements(packet::InterfaceId link, Time now);
    [[nodiscard]] bool stands_in(const config::OnLink& target, const packet::IpAddress& asker) const;
    [[nodiscard]] bool may_learn(const config::OnLink& at) const;

    const LocalInterfaces& interfaces_;
    Output& output_;
    NeighborTable table_;
    PeerLimiter replies_{{100, 100}, {10000, 1000}};
    std::map<config::OnLink, packet::MacAddress> static_;
    std::set<config::OnLink> gateways_;
    Time gateways_due_ = Time::min();
    std::multimap<packet::InterfaceId, Time> announcements_;
};

}  // namespace sluice::host
