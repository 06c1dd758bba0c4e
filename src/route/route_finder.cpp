#include "sluice/route/route_finder.hpp"

#include <algorithm>
#include <map>
#include <tuple>

namespace sluice::route {
namespace {

constexpr std::uint32_t subnet_list = 0;

std::shared_ptr<const config::RouteList> subnets_of(const config::Config& config) {
    auto list = std::make_shared<config::RouteList>();
    for (std::uint32_t id = 0; id < config.interfaces.size(); ++id) {
        list->targets.push_back({.link = static_cast<packet::InterfaceId>(id)});
        for (const packet::Prefix& own : config.interfaces[id].addresses)
            list->routes.push_back({own.network(), id});
    }
    return list;
}

Listing::Target listed(const config::RouteTarget& target, const config::Config& config) {
    Listing::Target shown{target.blackhole() ? "blackhole" : "unicast", "config"};
    for (const config::OnLink& via : target.via)
        shown.paths.push_back({via.address, config.interface(via.interface).name, via.interface});
    if (target.via.empty() && target.link)
        shown.paths.push_back({std::nullopt, config.interface(*target.link).name, target.link});
    return shown;
}

}  // namespace

RouteFinder::RouteFinder(const config::Config& config, std::optional<packet::IpAddress> only_for)
    : config_(config), lists_{subnets_of(config)} {
    lists_.insert(lists_.end(), config.routes.begin(), config.routes.end());
    for (std::uint32_t list = 0; list < lists_.size(); ++list) {
        for (Entry entry{list}; entry.route < lists_[list]->routes.size(); ++entry.route)
            if (!only_for || route_of(entry).prefix.contains(*only_for)) entries_.push_back(entry);
    }
    std::ranges::stable_sort(entries_, {}, [this](Entry entry) {
        const config::Route& route = route_of(entry);
        return std::tie(route.prefix, route.metric);
    });
}

std::span<const RouteFinder::Entry> RouteFinder::from(const packet::Prefix& prefix) const {
    return {std::ranges::lower_bound(entries_, prefix, {},
                                     [this](Entry entry) { return route_of(entry).prefix; }),
            entries_.end()};
}

std::optional<RouteOrigin> RouteFinder::find(const packet::IpAddress& address,
                                             const LearntRoutes& learnt) const {
    for (unsigned length = address.bits() + 1; length-- != 0;) {
        const packet::Prefix prefix = packet::Prefix{address, static_cast<std::uint8_t>(length)}.network();
        std::optional<RouteOrigin> theirs = learnt ? learnt(prefix) : std::nullopt;
        for (const Entry entry : from(prefix)) {
            const config::Route& ours = route_of(entry);
            if (ours.prefix != prefix ||
                (theirs && config_.compares_metrics() && theirs->metric < ours.metric))
                break;
            if (entry.list != subnet_list || !learnt) return origin_of(entry);
        }
        if (theirs) return theirs;
    }
    return std::nullopt;
}

void RouteFinder::list(Listing& listing, std::size_t most) const {
    std::map<const config::RouteTarget*, std::uint32_t> numbers;
    for (const Entry entry : from(listing.first)) {
        const config::Route& route = route_of(entry);
        if (entry.list == subnet_list && config_.kernel) continue;
        if (!listing.has_room_for(route.prefix, most)) return;
        const config::RouteTarget& target = lists_[entry.list]->targets[route.target];
        const auto [number, is_new] = numbers.try_emplace(&target, listing.targets.size());
        if (is_new) listing.targets.push_back(listed(target, config_));
        listing.rows.push_back({route.prefix, number->second, route.metric});
    }
}

RouteOrigin RouteFinder::origin_of(Entry entry) const {
    const config::RouteList& list = *lists_[entry.list];
    const config::Route& route = route_of(entry);
    RouteOrigin origin{route.prefix, {list.file, route.line}, {}, list.targets[route.target], route.metric};
    if (entry.list == subnet_list) {
        origin.subnet_of = static_cast<packet::InterfaceId>(route.target);
        origin.where = config_.interface(*origin.subnet_of).where;
    }
    return origin;
}

}  // namespace sluice::route
