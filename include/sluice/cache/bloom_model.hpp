#pragma once

#include "sluice/cache/model.hpp"

namespace sluice::cache {

/// geometry() and make_model() for the two Bloom stores. They model a single result, which needs one filter.
Geometry bloom_geometry(const Design& design);
std::unique_ptr<Model> make_bloom_model(const Design& design);

}  // namespace sluice::cache
