#pragma once

#include <algorithm>
#include <atomic>
#include <chrono>

#include "sluice/config/config.hpp"

namespace sluice::rules {

/// A token bucket that all workers share. It takes no lock, and their clocks need not quite agree.
class alignas(64) RateLimiter {
public:
    using Time = std::chrono::nanoseconds;

    explicit RateLimiter(const config::Rate& rate) : rate_(rate), tokens_(rate.burst) {}

    [[nodiscard]] const config::Rate& rate() const { return rate_; }

    /// Whether a packet of so many bytes is within the rate. If so it is charged.
    bool take(Time now, std::uint32_t bytes = 0) {
        if (now != refilled_at_.load(std::memory_order_relaxed)) refill(now);
        const double cost = rate_.unit == config::Rate::Unit::bytes ? bytes : 1;
        // A packet that is larger than the bucket passes when that is full, and leaves a debt.
        const double needed = std::min(cost, rate_.burst) - rounding;
        for (double tokens = tokens_.load(std::memory_order_relaxed); tokens >= needed;) {
            if (tokens_.compare_exchange_weak(tokens, tokens - cost, std::memory_order_relaxed)) return true;
        }
        return false;
    }

private:
    static constexpr double rounding = 1e-6;

    void refill(Time now);

    config::Rate rate_;
    std::atomic<double> tokens_;
    std::atomic<Time> refilled_at_{};
};

}  // namespace sluice::rules
