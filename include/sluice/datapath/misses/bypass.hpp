#pragma once

#include <array>
#include <cstdint>

#include "sluice/datapath/burst.hpp"

namespace sluice::datapath {

/// The lengths of Bypass's phases, in bursts.
struct BypassSchedule {
    static constexpr std::uint32_t longest_trial = 128;

    std::uint32_t warm_up = 128;
    std::uint32_t trial = longest_trial;
    std::uint32_t stay = 8192;
    /// A smaller burst shows that the worker has time to spare. It uses the cache, and counts for no phase.
    std::size_t saturating_burst = burst_size;
};

/// Decides whether a saturated worker passes the cache by. Round after round it lets the cache warm up, times
/// bursts with it and without it, and then stays with the faster. The cache thus always sees some of the
/// traffic, which keeps hit rates alive.
class Bypass {
public:
    explicit Bypass(BypassSchedule schedule) : schedule_(schedule) {}

    [[nodiscard]] bool is_saturating(std::size_t packets) const {
        return packets >= schedule_.saturating_burst;
    }

    /// These two are about the next saturating burst.
    [[nodiscard]] bool skips_cache() const {
        return step_ == Step::time_without || step_ == Step::stay_without;
    }
    [[nodiscard]] bool is_timed() const { return step_ == Step::time_with || step_ == Step::time_without; }

    /// Call it after each saturating burst. `cycles` is read only if is_timed().
    void note_burst(eal::Cycles cycles, std::size_t packets) {
        if (is_timed()) costs_[done_] = static_cast<float>(cycles) / static_cast<float>(packets);
        if (++done_ >= length()) advance();
    }

    /// For new tables or a new cache, of which the last timing says nothing.
    void restart() { *this = Bypass{schedule_}; }

private:
    enum class Step : std::uint8_t { warm_up, time_with, time_without, stay_with, stay_without };

    [[nodiscard]] std::uint32_t length() const {
        return step_ == Step::warm_up ? schedule_.warm_up : is_timed() ? schedule_.trial : schedule_.stay;
    }
    void advance();
    float typical_cost();

    BypassSchedule schedule_;
    Step step_ = Step::warm_up;
    std::uint32_t done_ = 0;
    float cost_with_cache_ = 0;
    std::array<float, BypassSchedule::longest_trial> costs_{};  ///< In cycles a packet.
};

}  // namespace sluice::datapath
