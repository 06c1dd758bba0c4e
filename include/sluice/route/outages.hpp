#pragma once

#include <algorithm>
#include <optional>
#include <vector>

#include "sluice/config/config.hpp"

namespace sluice::route {

/// The state of a path, from the best to the worst.
enum class Health : std::uint8_t {
    up,
    silent,  ///< Its gateway has stopped answering ARP or NDP, so it is used only as a last resort.
    link_down,
};

/// The links and gateways that routes should avoid.
struct Outages {
    std::vector<packet::InterfaceId> down;
    std::vector<config::OnLink> silent;  ///< Sorted.

    [[nodiscard]] Health health_of(packet::InterfaceId link,
                                   const std::optional<packet::IpAddress>& gateway) const {
        if (std::ranges::count(down, link) != 0) return Health::link_down;
        const bool is_silent = gateway && std::ranges::binary_search(silent, config::OnLink{link, *gateway});
        return is_silent ? Health::silent : Health::up;
    }

    bool operator==(const Outages&) const = default;
};

}  // namespace sluice::route
