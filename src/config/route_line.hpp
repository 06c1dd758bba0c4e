#pragma once

#include <optional>
#include <vector>

#include "lines.hpp"
#include "sluice/packet/address.hpp"

namespace sluice::config {

/// One route as `ip route` prints it, before its names and gateways are looked up.
struct RouteLine {
    struct Path {
        Word via;
        std::optional<packet::IpAddress> gateway;
        Word dev;
        bool onlink = false;
        std::uint32_t weight = 1;
    };

    Word start;
    std::optional<packet::Prefix> prefix;  ///< Unset for `default`.
    std::optional<packet::Family> family;  ///< What the rest of the line gives away, for `default`.
    bool discards = false;
    std::uint32_t metric = 0;
    std::vector<Path> paths;
    std::string_view unsupported;  ///< What kind of route this is, if Sluice has no such kind.
};

/// Whether the present line is a `nexthop` of the route above it.
bool continues_route(const Lines& lines);

RouteLine read_route_line(Lines& lines);

/// Adds the rest of the present line to `route`.
void read_route_attributes(Lines& lines, RouteLine& route);

}  // namespace sluice::config
