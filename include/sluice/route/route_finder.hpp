#pragma once

#include <functional>
#include <optional>
#include <vector>

#include "sluice/config/config.hpp"

/// Which route covers an address, for reports. A Fib answers faster, but forgets the prefix and its origin.
namespace sluice::route {

/// A route, with the place that it comes from.
struct RouteOrigin {
    packet::Prefix prefix;
    Location where;
    std::optional<packet::InterfaceId> subnet_of;  ///< Set if it is an interface's own prefix.
    config::RouteTarget target;
};

/// Gives the preferred route of exactly this prefix among those that are not in the config, if there is one.
using LearntRoutes = std::function<std::optional<RouteOrigin>(const packet::Prefix&)>;

/// An index of a config's routes and subnets. The config must outlive it.
class RouteFinder {
public:
    /// With `only_for`, it can answer for that address alone, and is much faster to build from a large table.
    explicit RouteFinder(const config::Config& config, std::optional<packet::IpAddress> only_for = {});

    /// The route of the longest prefix that contains `address`. Of equal prefixes the config's route wins,
    /// and then the lowest metric. If `learnt` is given, it stands in for the interfaces' subnets, which
    /// Linux then has.
    [[nodiscard]] std::optional<RouteOrigin> find(const packet::IpAddress& address,
                                                  const LearntRoutes& learnt) const;

private:
    struct Entry {
        packet::Prefix prefix;
        std::uint32_t metric = 0;
        std::uint32_t index = 0;  ///< Of the route in `list`, or without a list, of the subnet's interface.
        const config::RouteList* list = nullptr;
    };

    [[nodiscard]] RouteOrigin origin_of(const Entry& entry) const;

    const config::Config& config_;
    std::vector<Entry> entries_;  ///< By prefix, with the preferred route first.
};

}  // namespace sluice::route
