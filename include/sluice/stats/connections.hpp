#pragma once

#include <string>

#include "sluice/conntrack/connection.hpp"

namespace sluice::stats {

/// The first line of `sluice connections`.
std::string connections_heading(bool are_tracked);
/// A line of `sluice connections`, and an element of its JSON array.
std::string to_text(const conntrack::Connection& connection, conntrack::Time now);
std::string to_json(const conntrack::Connection& connection, conntrack::Time now);

}  // namespace sluice::stats
