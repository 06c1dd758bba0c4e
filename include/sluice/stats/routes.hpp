#pragma once

#include <string>

#include "sluice/route/listing.hpp"

namespace sluice::stats {

/// What `sluice routes` prints. The text is that of `ip -oneline route`, and serves as a route file.
std::string to_text(const route::Listing& listing);
std::string to_json(const route::Listing& listing);

}  // namespace sluice::stats
