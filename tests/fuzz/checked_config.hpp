#pragma once

#include <span>

#include "sluice/config/config.hpp"
#include "target.hpp"

/// What the tables take on trust from whatever a reader of config, rule or route files accepts.
namespace sluice::fuzz {

inline void check_prefix(const packet::Prefix& prefix) {
    require(prefix.length <= prefix.address.bits() && prefix == prefix.network(),
            "a prefix has no host bits");
}

inline void check_timeout(config::Timeout timeout) {
    constexpr std::chrono::years longest{200};
    require(timeout == config::no_timeout || (timeout.count() > 0 && timeout < longest),
            "a timeout is positive, and can be added to the time in nanoseconds");
}

inline void check_entries(std::span<const config::SetEntry> entries) {
    for (const auto& [prefix, timeout] : entries) {
        check_prefix(prefix);
        if (timeout) check_timeout(*timeout);
    }
}

inline void check_interface(packet::InterfaceId id, std::size_t interfaces) {
    require(static_cast<std::size_t>(id) < interfaces, "an interface that is named exists");
}

inline void check_match(const config::Match& match) {
    for (const auto* prefixes : {&match.src, &match.dst}) {
        for (const packet::Prefix& prefix : *prefixes) check_prefix(prefix);
    }
    for (const auto* ranges : {&match.sport, &match.dport}) {
        for (const config::PortRange& range : *ranges)
            require(range.low <= range.high && range != config::PortRange{}, "a range names some ports");
    }
}

inline void check_routes(const config::RouteList& list, std::size_t interfaces) {
    for (const config::Route& route : list.routes) {
        check_prefix(route.prefix);
        require(route.target < list.targets.size(), "a route has a target");
    }
    for (const config::RouteTarget& target : list.targets) {
        if (target.link) check_interface(*target.link, interfaces);
        for (const config::OnLink& gateway : target.via) check_interface(gateway.interface, interfaces);
    }
}

}  // namespace sluice::fuzz
