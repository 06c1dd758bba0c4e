#pragma once

#include <string>

#include "sluice/conntrack/table.hpp"

namespace sluice::stats {

/// What `sluice connections` prints. `table` is null if nothing is tracked.
std::string connections_text(conntrack::Table* table, conntrack::Time now);
std::string connections_json(conntrack::Table* table, conntrack::Time now);

}  // namespace sluice::stats
