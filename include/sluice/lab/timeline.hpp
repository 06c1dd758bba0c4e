#pragma once

#include <cstddef>
#include <vector>

#include "sluice/lab/parsed_trace.hpp"

namespace sluice::lab {

/// The unit of time in which the studies measure bursts of misses.
inline constexpr Time burst_interval = std::chrono::milliseconds{100};

inline double seconds(Time time) {
    return std::chrono::duration<double>(time).count();
}

/// `part` / `whole`, or zero of nothing.
inline double share(double part, double whole) {
    return whole > 0 ? part / whole : 0;
}

/// A trace's duration in equal steps, few enough to draw however long it is. The last may be partial.
struct Timeline {
    static constexpr std::size_t max_steps = 200;

    explicit Timeline(Time duration) {
        for (int round = 0; duration / step >= static_cast<std::int64_t>(max_steps); ++round) {
            step = round % 3 == 1 ? step / 2 * 5 : step * 2;
        }
        steps = duration / step + 1;
    }

    /// Counts for each step, as rates.
    [[nodiscard]] std::vector<double> per_second(const std::vector<std::uint64_t>& counts) const {
        std::vector<double> rates(counts.begin(), counts.end());
        for (double& rate : rates) rate /= seconds(step);
        return rates;
    }

    Time step = burst_interval;  ///< Times 1, 2, 5, 10, 20 and so on.
    std::size_t steps = 1;
};

}  // namespace sluice::lab
