// The part of RouteMirror that describes Linux's routes for `sluice routes`.

#include "sluice/kernel/route_mirror.hpp"

namespace sluice::kernel {
namespace {

using Problem = route::Listing::Problem;

std::string name_of(Protocol protocol) {
    static const std::map<unsigned, std::string> names{
        {2, "kernel"}, {3, "boot"},   {4, "static"},      {9, "ra"},     {11, "zebra"},
        {12, "bird"},  {16, "dhcp"},  {18, "keepalived"}, {42, "babel"}, {186, "bgp"},
        {187, "isis"}, {188, "ospf"}, {189, "rip"},       {192, "eigrp"}};
    const auto found = names.find(static_cast<unsigned>(protocol));
    return found != names.end() ? found->second : std::to_string(static_cast<unsigned>(protocol));
}

}  // namespace

route::Listing::Path RouteMirror::listed(const Path& path) const {
    const auto found = devices_.find(path.device);
    const Device device = found != devices_.end() ? found->second : Device{"?"};
    return {path.gateway, device.name, device.interface,
            !device.interface   ? Problem::foreign_device
            : path.encapsulates ? Problem::encapsulates
            : path.is_dead      ? Problem::dead
            : !device.enabled   ? Problem::link_down
                                : Problem::none};
}

route::Listing::Target RouteMirror::listed(const Forwarding& forwarding) const {
    constexpr std::array<std::string_view, 6> type_names{"unicast",     "local",    "blackhole",
                                                         "unreachable", "prohibit", "throw"};
    const std::optional<std::vector<Path>> paths = paths_of(forwarding);
    route::Listing::Target target{
        .type =
            type_names.at(static_cast<std::size_t>(paths ? forwarding.type : Forwarding::Type::blackhole)),
        .protocol = name_of(forwarding.protocol),
        .mtu = forwarding.mtu};
    for (const Path& path : paths.value_or(std::vector<Path>{})) {
        target.paths.push_back(listed(path));
        if (forwarding.has_expired) target.paths.back().problem = Problem::expired;
    }
    return target;
}

void RouteMirror::list(route::Listing& listing, std::size_t most) const {
    std::map<const Forwarding*, std::uint32_t> numbers;
    for (auto at = routes_.lower_bound({listing.first, 0}); at != routes_.end(); ++at) {
        const packet::Prefix& prefix = at->first.first;
        const Forwarding& forwarding = at->second.forwarding->first;
        if (!listing.has_room_for(prefix, most)) return;
        if (forwarding.type == Forwarding::Type::local) continue;
        const auto [number, is_new] = numbers.try_emplace(&forwarding, listing.targets.size());
        if (is_new) listing.targets.push_back(listed(forwarding));
        listing.rows.push_back({prefix, number->second, forwarding.metric});
    }
}

}  // namespace sluice::kernel
