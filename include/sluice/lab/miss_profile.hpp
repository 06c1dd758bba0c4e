#pragma once

#include <cstdint>
#include <span>
#include <vector>

#include "sluice/cache/model.hpp"
#include "sluice/lab/parsed_trace.hpp"
#include "sluice/lab/reuse.hpp"

namespace sluice::lab {

/// Why and when a cache missed.
struct MissProfile {
    std::uint64_t cold = 0;      ///< The key was not among the previous reuse_window packets.
    std::uint64_t capacity = 0;  ///< It was, but a fully associative LRU cache as large would miss too.
    std::uint64_t conflict = 0;

    /// Statistics of the number of misses per burst_interval. Intervals without packets count too.
    double burst_mean = 0;
    double burst_variance = 0;
    std::uint64_t burst_max = 0;

    /// For each step of the trace's Timeline.
    std::vector<std::uint64_t> over_time;
};

class MissProfiler {
public:
    MissProfiler(const ParsedTrace& trace, const Reuse& reuse, std::size_t entries);

    /// Takes the outcomes of the trace's next packets.
    void add(std::span<const cache::Outcome> outcomes);
    MissProfile finish() &&;

private:
    void add_to_interval(std::span<const cache::Outcome> outcomes);
    void close_interval();

    const ParsedTrace& trace_;
    const Reuse& reuse_;
    std::uint16_t lru_miss_depth_;  ///< The least Reuse::depth at which fully associative LRU misses.
    Timeline timeline_;
    MissProfile profile_;
    PacketNumber seen_ = 0;
    Time interval_start_{};
    std::uint64_t interval_misses_ = 0;
    double sum_of_squares_ = 0;
};

}  // namespace sluice::lab
