#pragma once

#include <deque>
#include <mutex>

#include "sluice/stats/report.hpp"

namespace sluice::stats {

/// The totals of the last few seconds, which turn counts into rates. Any thread may call it.
class History {
public:
    static constexpr std::chrono::seconds period{1};
    static constexpr std::size_t hit_rate_periods = 5;

    /// Call it once a `period`.
    void record(const counters::Totals& totals);

    /// For each reported policy, over the last `hit_rate_periods` that had traffic, so that a pause in the
    /// traffic leaves the rates as they were. A change to the cache starts them afresh.
    [[nodiscard]] HitRates hit_rates(const counters::Totals& now) const;

    /// The totals of about a period before `now`, with the same workers, ports, VLANs and rules as `now`.
    [[nodiscard]] counters::Totals baseline(const counters::Totals& now) const;

private:
    using ByPolicy = std::map<std::string, counters::PolicyTotals>;

    mutable std::mutex mutex_;
    counters::Totals latest_;
    counters::Totals before_latest_;
    std::deque<ByPolicy> window_{ByPolicy{}};
};

}  // namespace sluice::stats
