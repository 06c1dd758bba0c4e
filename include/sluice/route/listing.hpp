#pragma once

#include <optional>
#include <string>
#include <vector>

#include "sluice/route/next_hop_groups.hpp"

namespace sluice::route {

/// A slice of the routes, as `sluice routes` shows them.
struct Listing {
    /// Why transit packets cannot take a path.
    enum class Problem : std::uint8_t {
        none,
        link_down,
        silent,
        dead,
        expired,
        foreign_device,
        encapsulates,
        no_room
    };

    struct Path {
        std::optional<packet::IpAddress> gateway;
        std::string device;
        std::optional<packet::InterfaceId> interface;
        Problem problem{};
    };
    struct Target {
        std::string_view type;  ///< As `ip route` has it.
        std::string protocol;   ///< Likewise, or `config`.
        std::vector<Path> paths;
        std::optional<std::uint16_t> mtu;
    };
    struct Row {
        packet::Prefix prefix;
        std::uint32_t target = 0;  ///< Index into `targets`.
        std::uint32_t metric = 0;
    };

    /// The slice has the prefixes from `first` on that come before `end`.
    packet::Prefix first;
    std::optional<packet::Prefix> end;
    std::vector<Target> targets;
    std::vector<Row> rows;

    /// Whether a source that is adding its routes in order may add one of `prefix`. After `most` rows it
    /// ends the slice at the next prefix.
    bool has_room_for(const packet::Prefix& prefix, std::size_t most) {
        if (end && prefix >= *end) return false;
        if (rows.size() < most || rows.back().prefix == prefix) return true;
        end = prefix;
        return false;
    }
};

}  // namespace sluice::route
