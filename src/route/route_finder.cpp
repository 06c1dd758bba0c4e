#include "sluice/route/route_finder.hpp"

#include <algorithm>
#include <tuple>

namespace sluice::route {

RouteFinder::RouteFinder(const config::Config& config, std::optional<packet::IpAddress> only_for)
    : config_(config) {
    const auto add = [&](const Entry& entry) {
        if (!only_for || entry.prefix.contains(*only_for)) entries_.push_back(entry);
    };
    for (std::uint32_t id = 0; id < config.interfaces.size(); ++id)
        for (const packet::Prefix& own : config.interfaces[id].addresses) add({own.network(), 0, id});
    for (const auto& list : config.routes) {
        for (std::uint32_t at = 0; at < list->routes.size(); ++at)
            add({list->routes[at].prefix, list->routes[at].metric, at, list.get()});
    }
    std::ranges::stable_sort(entries_, {},
                             [](const Entry& entry) { return std::tie(entry.prefix, entry.metric); });
}

std::optional<RouteOrigin> RouteFinder::find(const packet::IpAddress& address,
                                             const LearntRoutes& learnt) const {
    for (unsigned length = address.bits() + 1; length-- != 0;) {
        const packet::Prefix prefix = packet::Prefix{address, static_cast<std::uint8_t>(length)}.network();
        for (const Entry& entry : std::ranges::equal_range(entries_, prefix, {}, &Entry::prefix))
            if (entry.list != nullptr || !learnt) return origin_of(entry);
        if (auto route = learnt ? learnt(prefix) : std::nullopt) return route;
    }
    return std::nullopt;
}

RouteOrigin RouteFinder::origin_of(const Entry& entry) const {
    if (entry.list == nullptr) {
        const auto id = static_cast<packet::InterfaceId>(entry.index);
        return {entry.prefix, config_.interface(id).where, id, {.link = id}};
    }
    const config::Route& route = entry.list->routes[entry.index];
    return {entry.prefix, {entry.list->file, route.line}, {}, entry.list->targets[route.target]};
}

}  // namespace sluice::route
