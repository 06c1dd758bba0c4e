#pragma once

#include <functional>
#include <optional>
#include <span>
#include <vector>

#include "sluice/route/listing.hpp"

/// Which route covers an address, for reports. A Fib answers faster, but forgets the prefix and its origin.
namespace sluice::route {

/// A route, with the place that it comes from.
struct RouteOrigin {
    packet::Prefix prefix;
    Location where;
    std::optional<packet::InterfaceId> subnet_of;  ///< Set if it is an interface's own prefix.
    config::RouteTarget target;
    std::uint32_t metric = 0;
};

/// Gives the preferred route of exactly this prefix among those that are not in the config, if there is one.
using LearntRoutes = std::function<std::optional<RouteOrigin>(const packet::Prefix&)>;

/// An index of a config's routes and subnets. The config must outlive it.
class RouteFinder {
public:
    /// With `only_for`, it can answer for that address alone, and is much faster to build from a large table.
    explicit RouteFinder(const config::Config& config, std::optional<packet::IpAddress> only_for = {});

    /// The route of the longest prefix that contains `address`. Of equal prefixes the config's route wins, or
    /// with `kernel.compare_metrics` the lowest metric. If `learnt` is given, it stands in for the
    /// interfaces' subnets, which Linux then has.
    [[nodiscard]] std::optional<RouteOrigin> find(const packet::IpAddress& address,
                                                  const LearntRoutes& learnt) const;
    /// Adds the config's routes, and unless Linux has them its subnets, until the listing has about `most`.
    void list(Listing& listing, std::size_t most) const;

private:
    struct Entry {
        std::uint32_t list = 0;   ///< Index into `lists_`.
        std::uint32_t route = 0;  ///< Index into that list.
    };

    [[nodiscard]] const config::Route& route_of(Entry entry) const {
        return lists_[entry.list]->routes[entry.route];
    }
    /// The entries from that prefix on.
    [[nodiscard]] std::span<const Entry> from(const packet::Prefix& prefix) const;
    [[nodiscard]] RouteOrigin origin_of(Entry entry) const;

    const config::Config& config_;
    /// The interfaces' subnets, with a target for each interface, and then the config's lists.
    std::vector<std::shared_ptr<const config::RouteList>> lists_;
    std::vector<Entry> entries_;  ///< By prefix, with the preferred route first.
};

}  // namespace sluice::route
