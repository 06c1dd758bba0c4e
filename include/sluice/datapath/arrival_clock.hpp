#pragma once

#include "sluice/datapath/burst.hpp"

namespace sluice::datapath {

/// Frames that arrived together.
struct Arrival {
    std::size_t count = 0;  ///< At least one.
    cache::Time time{};
    /// Whether so much time has passed that every earlier miss must have its verdict before these go on.
    bool after_pause = false;
};

/// Says when frames arrived, which is the time that flows age by. This base class goes by the CPU's clock.
class ArrivalClock {
public:
    virtual ~ArrivalClock() = default;

    /// The group that `frames` begins with. `clock` has the time of the group before.
    [[nodiscard]] virtual Arrival first_of(std::span<rte_mbuf* const> frames,
                                           const WorkerClock& clock) const {
        return {.count = frames.size(), .time = time_at(clock.cycles)};
    }

    /// The time between arrivals, too.
    [[nodiscard]] virtual cache::Time now(const WorkerClock& clock) const { return time_at(clock.cycles); }
    /// Whether nothing more will arrive until this frame, which waits for another, has left.
    [[nodiscard]] virtual bool is_held_up_by(rte_mbuf* /*frame*/) const { return false; }

    [[nodiscard]] cache::Time time_at(eal::Cycles cycles) const {
        return cache::Time{static_cast<std::int64_t>(static_cast<double>(cycles) * nanoseconds_per_cycle_)};
    }

private:
    double nanoseconds_per_cycle_ = eal::to_seconds(1) / std::chrono::nanoseconds{1};
};

}  // namespace sluice::datapath
