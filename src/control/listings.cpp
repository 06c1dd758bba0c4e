#include "sluice/control/listings.hpp"

#include <algorithm>

#include "sluice/config/values.hpp"
#include "sluice/control/item_writer.hpp"
#include "sluice/stats/routes.hpp"

namespace sluice::control {
namespace {

/// Marks the paths that the router cannot use for a reason that the routes' sources do not know.
void mark_unusable_paths(route::Listing& listing, const snapshot::Snapshot& snapshot) {
    using Problem = route::Listing::Problem;
    const route::Outages outages = snapshot.outages();
    std::vector<route::NextHop> with_room;
    if (snapshot.tables->hops_left_out() != 0) with_room = snapshot.tables->next_hops();
    std::ranges::sort(with_room);
    for (route::Listing::Target& target : listing.targets) {
        for (route::Listing::Path& path : target.paths) {
            if (path.problem != Problem::none || !path.interface) continue;
            if (const route::Health health = outages.health_of(*path.interface, path.gateway);
                health != route::Health::up) {
                path.problem = health == route::Health::silent ? Problem::silent : Problem::link_down;
            } else if (!with_room.empty() &&
                       !std::ranges::binary_search(
                           with_room, route::NextHop{*path.interface, path.gateway, target.mtu})) {
                path.problem = Problem::no_room;
            }
        }
    }
}

}  // namespace

void list_routes(const Request& request, const runtime::Dataplane& dataplane,
                 const runtime::KernelThread* linux_side, const Stream& stream) {
    constexpr std::size_t rows_from_each_source = 4096;
    const bool as_json = request.kind == Request::Kind::routes_json;
    const auto config = dataplane.snapshot()->config;
    std::optional<packet::IpAddress> address;
    if (const auto given = request.argument("address")) address = config::parse_address(*given);
    const route::RouteFinder finder{*config, address};

    std::optional<packet::Prefix> first = packet::Prefix{}, end;
    if (address) {
        const auto found = find_route(finder, linux_side, *address);
        first = found ? std::optional{found->prefix} : std::nullopt;
        if (found) end = {found->prefix.address, static_cast<std::uint8_t>(found->prefix.length + 1)};
    }
    ItemWriter writer{stream, as_json};
    while (first && first != end) {
        route::Listing slice{*first, end};
        finder.list(slice, rows_from_each_source);
        if (linux_side != nullptr) {
            linux_side->read_routes([&](const kernel::RouteMirror& routes) {
                routes.list(slice, slice.rows.size() + rows_from_each_source);
            });
        }
        // Linux's routes may have ended the slice before the last of the config's.
        if (slice.end) std::erase_if(slice.rows, [&](const auto& row) { return row.prefix >= *slice.end; });
        std::ranges::stable_sort(slice.rows, {}, [&](const route::Listing::Row& row) {
            return std::pair{row.prefix, config->compares_metrics() ? row.metric : 0};
        });
        mark_unusable_paths(slice, *dataplane.snapshot());
        for (const std::string& item : as_json ? stats::to_json(slice) : stats::to_text(slice))
            writer.add(item);
        first = slice.end;
    }
    writer.finish();
}

std::optional<route::RouteOrigin> find_route(const route::RouteFinder& finder,
                                             const runtime::KernelThread* linux_side,
                                             const packet::IpAddress& address) {
    if (linux_side == nullptr) return finder.find(address, {});
    std::optional<route::RouteOrigin> found;
    linux_side->read_routes(
        [&](const kernel::RouteMirror& routes) { found = finder.find(address, routes.learnt()); });
    return found;
}

}  // namespace sluice::control
