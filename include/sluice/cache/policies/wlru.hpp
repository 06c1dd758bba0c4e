#pragma once

#include "sluice/cache/ranks.hpp"
#include "sluice/cache/xy_classifier.hpp"

namespace sluice::cache {

/// Weighted LRU. A miss evicts the least recently used entry that is not switching (see xy_classifier.hpp).
/// If there is no such entry, or it was used in the last half second, the policy falls back to plain LRU.
struct WeightedLru : PolicyBase {
    using PolicyBase::PolicyBase;
    /// A switching entry needs neither time. The classifier's count is the Word's counter.
    struct Extra {
        Time window;
        Time used;
    };
    static constexpr Time grace = std::chrono::milliseconds{500};

    static void hit(auto set, Way way, const Access& access) {
        Extra& times = set.extras[way];
        times.used = access.time;
        to_top(set, way, xy::count_packet(ranks::counter(set.words[way]), times.window, access.time));
    }

    static std::optional<Way> admit(auto set, const Access& access) {
        const Way way = set.empty(set.ways() - 1) ? *set.first_empty() : victim(set, access.time);
        set.extras[way] = {access.time, access.time};
        to_top(set, way, 1);
        return way;
    }

private:
    static void to_top(auto set, Way way, unsigned count) {
        ranks::raise(set, way, 0);
        set.words[way] = ranks::word(0, count);
    }

    static Way victim(auto set, Time now) {
        const auto switching = [&](Way way) { return xy::switching(ranks::counter(set.words[way])); };
        const Way way = set.least([&](Way each) {
            return switching(each) ? set.ways() : set.ways() - 1 - ranks::rank(set.words[each]);
        });
        if (!switching(way) && now - set.extras[way].used >= grace) return way;
        return ranks::counted_holder(set, set.ways() - 1);
    }
};

}  // namespace sluice::cache
