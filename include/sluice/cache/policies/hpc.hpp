#pragma once

#include "sluice/cache/ranks.hpp"

namespace sluice::cache {

/// Hit Priority Cache (Yamaki and Nishi). A set has a hit half, the upper ranks, and a normal half, each in
/// LRU order. A flow enters at the bottom of the normal half, and a hit moves it to the top of its half.
/// After its Nth hit in the normal half it trades places with the bottom of the hit half, so the demoted
/// entry lands at the top of the normal half. An odd way goes to the normal half, so one way is direct
/// mapping.
class HitPriority : public PolicyBase {
public:
    static constexpr unsigned own_ways = 8;

    /// The parameter is N, from 1 to 16.
    explicit HitPriority(const PolicySetup& setup) : PolicyBase(setup), hits_to_trade_(setup.parameter) {}

    void hit(auto set, Way way, const Access& /*access*/) {
        const unsigned half = set.ways() / 2;
        if (half == 0) return;
        const Word word = set.words[way];
        if (ranks::rank(word) < half) return ranks::raise(set, way, 0);
        ranks::raise(set, way, half);
        if (ranks::counter(word) + 1 == hits_to_trade_) return promote(set, way);
        set.words[way] = ranks::word(half, ranks::counter(word) + 1);
    }

    static std::optional<Way> admit(auto set, const Access& /*access*/) {
        const Way way = bottom(set, set.ways() / 2, set.ways());
        set.words[way] = ranks::rank(set.words[way]);
        return way;
    }

    [[nodiscard]] std::uint64_t trades() const { return trades_; }

private:
    /// Picks the way to replace among the ranks from `top` to before `end`: the best-ranked empty way, or
    /// else the worst-ranked way.
    static Way bottom(auto set, unsigned top, unsigned end) {
        const Way last = ranks::counted_holder(set, end - 1);
        if (!set.empty(last)) return last;
        return set.least([&](Way way) { return set.empty(way) ? ranks::rank(set.words[way]) - top : ~0U; });
    }

    /// Swaps `way`, the top of the normal half, with the bottom of the hit half. Both hit counts restart.
    void promote(auto set, Way way) {
        const unsigned half = set.ways() / 2;
        const Way other = bottom(set, 0, half);
        set.words[way] = ranks::rank(set.words[other]);
        set.words[other] = half;
        if (!set.empty(other)) {
            ++trades_;
            return;
        }
        // The empty way is now in the normal half, where it belongs at the bottom.
        for (Way below = 0; below < set.ways(); ++below)
            set.words[below] -= ranks::rank(set.words[below]) > half;
        set.words[other] = set.ways() - 1;
    }

    unsigned hits_to_trade_;
    std::uint64_t trades_ = 0;
};

}  // namespace sluice::cache
