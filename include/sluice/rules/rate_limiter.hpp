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
    /// The bytes of the largest datagram, with the headers of its fragments.
    static constexpr double credit = 72 * 1024;

    explicit RateLimiter(const config::Rate& rate) : rate_(rate), tokens_(rate.burst) {}

    [[nodiscard]] const config::Rate& rate() const { return rate_; }

    /// Whether a packet of so many bytes is within the rate. If so it is charged.
    bool take(Time now, std::uint32_t bytes = 0) {
        const double cost = rate_.unit == config::Rate::Unit::bytes ? bytes : 1;
        // A packet that is larger than the bucket passes when that is full, and leaves a debt.
        return charge(now, cost, std::min(cost, rate_.burst));
    }

    /// Charges several packets at once, if all of them are within the rate.
    bool take_all(Time now, std::size_t packets, std::uint64_t bytes) {
        const double cost = rate_.unit == config::Rate::Unit::bytes ? bytes : packets;
        return charge(now, cost, cost);
    }

    /// Charges a later fragment of a datagram whose first fragment was within the rate. So that the datagram
    /// can pass whole, the bucket may go into debt by the size of the largest one.
    bool take_on_credit(Time now, std::uint32_t bytes) {
        return rate_.unit != config::Rate::Unit::bytes || charge(now, bytes, bytes - credit);
    }

private:
    static constexpr double rounding = 1e-6;

    bool charge(Time now, double cost, double needed) {
        if (now != refilled_at_.load(std::memory_order_relaxed)) refill(now);
        for (double tokens = tokens_.load(std::memory_order_relaxed); tokens >= needed - rounding;) {
            if (tokens_.compare_exchange_weak(tokens, tokens - cost, std::memory_order_relaxed)) return true;
        }
        return false;
    }
    void refill(Time now);

    config::Rate rate_;
    std::atomic<double> tokens_;
    std::atomic<Time> refilled_at_{};
};

}  // namespace sluice::rules
