#pragma once

#include <optional>
#include <string>
#include <vector>

#include "sluice/config/config.hpp"

namespace sluice::route {

/// Routes as `sluice routes` shows them.
struct Listing {
    struct Path {
        std::optional<packet::IpAddress> gateway;
        std::string device;
    };
    struct Target {
        std::string_view type;  ///< As `ip route` has it.
        std::string protocol;   ///< Likewise, or `config`.
        std::vector<Path> paths;
    };
    struct Row {
        packet::Prefix prefix;
        std::uint32_t target = 0;  ///< Index into `targets`.
        std::uint32_t metric = 0;
    };

    /// If this is set, add() keeps only the routes of this prefix.
    std::optional<packet::Prefix> only;
    std::vector<Target> targets;
    std::vector<Row> rows;

    void add(const Row& row);
    /// Its routes, and unless Linux has them its interfaces' subnets.
    void add(const config::Config& config);
    /// By prefix, and then as they were added.
    void sort();
};

}  // namespace sluice::route
