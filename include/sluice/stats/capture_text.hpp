#pragma once

#include <functional>

#include "sluice/capture/record_ring.hpp"
#include "sluice/config/config.hpp"

namespace sluice::stats {

/// The prefix of the route to a destination.
using RouteFinder = std::function<std::optional<packet::Prefix>(const packet::IpAddress&)>;

/// As in `forward in=lan out=wan cache=hit rule=web route=0.0.0.0/0 via=198.18.1.2`.
std::string verdict_text(const capture::Record& record, const config::Config& config,
                         const RouteFinder& route_to);

/// The local time, the flow and the length, as in `12:00:00.000001 udp 198.18.0.2:5000 > 192.0.2.1:53 74
/// bytes`.
std::string packet_text(const capture::Record& record);

}  // namespace sluice::stats
