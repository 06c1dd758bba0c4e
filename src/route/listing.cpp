#include "sluice/route/listing.hpp"

#include <algorithm>

namespace sluice::route {

void Listing::add(const Row& row) {
    if (!only || row.prefix == *only) rows.push_back(row);
}

void Listing::add(const config::Config& config) {
    for (const config::Interface& interface : config.interfaces) {
        if (config.kernel) break;
        for (const packet::Prefix& own : interface.addresses)
            add({own.network(), static_cast<std::uint32_t>(targets.size())});
        targets.push_back({"unicast", "config", {{std::nullopt, interface.name}}});
    }
    for (const auto& list : config.routes) {
        const auto first = static_cast<std::uint32_t>(targets.size());
        for (const config::RouteTarget& target : list->targets) {
            Target& listed =
                targets.emplace_back(Target{target.blackhole() ? "blackhole" : "unicast", "config"});
            for (const config::OnLink& via : target.via)
                listed.paths.push_back({via.address, config.interface(via.interface).name});
            if (target.via.empty() && target.link)
                listed.paths.push_back({std::nullopt, config.interface(*target.link).name});
        }
        for (const config::Route& route : list->routes)
            add({route.prefix, first + route.target, route.metric});
    }
    std::ranges::stable_sort(rows, {}, &Row::metric);
}

void Listing::sort() {
    std::ranges::stable_sort(rows, {}, &Row::prefix);
}

}  // namespace sluice::route
