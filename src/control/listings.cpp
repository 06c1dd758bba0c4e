#include "sluice/control/listings.hpp"

#include <algorithm>

#include "sluice/config/values.hpp"
#include "sluice/stats/connections.hpp"
#include "sluice/stats/routes.hpp"

namespace sluice::control {
namespace {

/// Sends lines of text, or the elements of a JSON array, in replies of a moderate size.
class ItemWriter {
public:
    ItemWriter(const Stream& stream, bool as_json, std::string heading = {})
        : stream_(stream), as_json_(as_json), text_(as_json ? "[" : std::move(heading)) {}

    void add(const std::string& item) {
        constexpr std::size_t reply_size = 32 << 10;
        if (as_json_ && !std::exchange(is_first_, false)) text_ += ',';
        text_ += item;
        if (text_.size() >= reply_size) stream_.send(std::exchange(text_, {}), Reply::Outcome::partial);
    }
    void finish() { stream_.send(as_json_ ? text_ + "]\n" : text_); }

private:
    const Stream& stream_;
    bool as_json_;
    bool is_first_ = true;
    std::string text_;
};

/// Marks the paths that the router cannot use for a reason that the routes' sources do not know.
void mark_unusable_paths(route::Listing& listing, const snapshot::Snapshot& snapshot) {
    using Problem = route::Listing::Problem;
    const std::vector<packet::InterfaceId> down = snapshot.links->down();
    std::vector<route::NextHop> with_room;
    if (snapshot.tables->hops_left_out() != 0) with_room = snapshot.tables->next_hops();
    std::ranges::sort(with_room);
    for (route::Listing::Target& target : listing.targets) {
        for (route::Listing::Path& path : target.paths) {
            if (path.problem != Problem::none || !path.interface) continue;
            if (std::ranges::count(down, *path.interface) != 0) {
                path.problem = Problem::link_down;
            } else if (!with_room.empty() &&
                       !std::ranges::binary_search(
                           with_room, route::NextHop{*path.interface, path.gateway, target.mtu})) {
                path.problem = Problem::no_room;
            }
        }
    }
}

}  // namespace

void list_connections(const Request& request, const runtime::Dataplane& dataplane, const Stream& stream) {
    const bool as_json = request.kind == Request::Kind::connections_json;
    const std::shared_ptr<const conntrack::Table> table = dataplane.snapshot()->connections;
    ItemWriter writer{stream, as_json, stats::connections_heading(table != nullptr)};
    const conntrack::Time now = datapath::ArrivalClock{}.time_at(eal::cycles_now());
    if (table) {
        table->for_each(now, [&](const conntrack::Connection& each) {
            writer.add(as_json ? stats::to_json(each, now) : stats::to_text(each, now));
        });
    }
    writer.finish();
}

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
