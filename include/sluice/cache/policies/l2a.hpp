#pragma once

#include <utility>

#include "sluice/cache/ranks.hpp"

namespace sluice::cache {

/// Last two arrivals: evicts the entry whose last two times of use have the smallest sum, the least recent
/// among equals. A new entry's earlier time is that of the cache's first packet.
class LastTwoArrivals : public PolicyBase {
public:
    using PolicyBase::PolicyBase;
    struct Extra {
        Time last;  ///< Both count from the first packet.
        Time earlier;
    };
    static constexpr std::size_t shared_bytes() { return sizeof(LastTwoArrivals); }

    void hit(auto set, Way way, const Access& access) const {
        set.extras[way] = {access.time - start_, set.extras[way].last};
        ranks::raise(set, way, 0);
    }

    std::optional<Way> admit(auto set, const Access& access) {
        if (start_ == Time::max()) start_ = access.time;
        const auto worth = [&](Way each) {
            // In floating point, so that no capture's times can overflow it.
            const auto [last, earlier] = set.extras[each];
            return std::pair{static_cast<double>(last.count()) + earlier.count(), -set.words[each]};
        };
        const Way way = set.empty(set.ways() - 1) ? *set.first_empty() : set.least(worth);
        set.extras[way] = {access.time - start_, Time{}};
        ranks::raise(set, way, 0);
        return way;
    }

private:
    Time start_ = Time::max();
};

}  // namespace sluice::cache
