#pragma once

#include "sluice/cache/ranks.hpp"

namespace sluice::cache {

/// Least recently used. A hit goes to the top; a miss evicts the bottom and enters at the top.
struct Lru : PolicyBase {
    using PolicyBase::PolicyBase;

    static void hit(auto set, Way way, const Access& /*access*/) { ranks::raise(set, way, 0); }

    static std::optional<Way> admit(auto set, const Access& /*access*/) {
        const Way way = ranks::vacancy(set);
        ranks::raise(set, way, 0);
        return way;
    }
};

}  // namespace sluice::cache
