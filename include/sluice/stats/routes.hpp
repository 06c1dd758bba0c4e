#pragma once

#include <string>
#include <vector>

#include "sluice/route/listing.hpp"

namespace sluice::stats {

/// The lines of `sluice routes`, which are those of `ip -oneline route` and serve as a route file.
std::vector<std::string> to_text(const route::Listing& listing);
/// The elements of its JSON array.
std::vector<std::string> to_json(const route::Listing& listing);

}  // namespace sluice::stats
