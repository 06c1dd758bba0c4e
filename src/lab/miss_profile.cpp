#include "sluice/lab/miss_profile.hpp"

#include <algorithm>

namespace sluice::lab {

MissProfiler::MissProfiler(const ParsedTrace& trace, const Reuse& reuse, std::size_t entries)
    : trace_(trace),
      reuse_(reuse),
      lru_miss_depth_(std::min<std::size_t>(entries, Reuse::cold)),
      timeline_(trace.duration()) {
    profile_.over_time.resize(timeline_.steps);
}

void MissProfiler::add(std::span<const cache::Outcome> outcomes) {
    while (!outcomes.empty()) {
        const auto packets = std::span{trace_.packets}.subspan(seen_, outcomes.size());
        const auto in_interval = [this](const TracePacket& packet) {
            return packet.time < interval_start_ + burst_interval;
        };
        if (!in_interval(packets.front())) {
            close_interval();
            interval_start_ = packets.front().time / burst_interval * burst_interval;
        }
        const std::size_t count =
            std::partition_point(packets.begin(), packets.end(), in_interval) - packets.begin();
        add_to_interval(outcomes.first(count));
        outcomes = outcomes.subspan(count);
    }
}

void MissProfiler::add_to_interval(std::span<const cache::Outcome> outcomes) {
    const std::uint16_t* depth = &reuse_.depth[seen_];
    std::uint32_t misses = 0, too_deep = 0, cold = 0;
    for (const cache::Outcome outcome : outcomes) {
        const std::uint32_t missed = outcome == cache::Outcome::miss;
        misses += missed;
        too_deep += missed & (*depth >= lru_miss_depth_);
        cold += missed & (*depth++ == Reuse::cold);
    }
    profile_.cold += cold;
    profile_.capacity += too_deep - cold;
    profile_.conflict += misses - too_deep;
    interval_misses_ += misses;
    seen_ += outcomes.size();
}

void MissProfiler::close_interval() {
    profile_.over_time[interval_start_ / timeline_.step] += interval_misses_;
    profile_.burst_max = std::max(profile_.burst_max, interval_misses_);
    sum_of_squares_ += static_cast<double>(interval_misses_ * interval_misses_);
    interval_misses_ = 0;
}

MissProfile MissProfiler::finish() && {
    close_interval();
    const std::int64_t intervals = trace_.duration() / burst_interval + 1;
    const double mean = ratio(profile_.cold + profile_.capacity + profile_.conflict, intervals);
    profile_.burst_mean = mean;
    profile_.burst_variance = std::max(0.0, ratio(sum_of_squares_, intervals) - mean * mean);
    return std::move(profile_);
}

}  // namespace sluice::lab
