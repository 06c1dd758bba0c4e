#pragma once

#include "sluice/cache/flow_cache.hpp"

namespace sluice::cache {

/// Wraps `real`, which was made from `spec`, and adds a shadow cache for each policy of `spec.compare`.
std::unique_ptr<FlowCache> with_shadows(std::unique_ptr<FlowCache> real, const Spec& spec,
                                        Shadowing shadowing);

}  // namespace sluice::cache
