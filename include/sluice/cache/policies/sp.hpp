#pragma once

#include "sluice/cache/ranks.hpp"

namespace sluice::cache {

/// Saturating Priority (Girish and Govindarajan). A flow enters at the bottom and climbs one rank a hit,
/// so one-packet flows displace only each other.
struct SaturatingPriority : PolicyBase {
    using PolicyBase::PolicyBase;

    static void hit(auto set, Way way, const Access& /*access*/) {
        const unsigned rank = ranks::rank(set.words[way]);
        ranks::raise(set, way, rank - (rank != 0));
    }

    static std::optional<Way> admit(auto set, const Access& /*access*/) { return ranks::vacancy(set); }
};

}  // namespace sluice::cache
