#pragma once

#include "sluice/cache/model.hpp"

namespace sluice::cache {

/// What geometry() and make_model() do for the two Bloom stores. There is one result, so one filter.
Geometry bloom_geometry(const Design& design);
std::unique_ptr<Model> make_bloom_model(const Design& design);

}  // namespace sluice::cache
