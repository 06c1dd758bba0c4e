#include "sluice/rules/rate_limiter.hpp"

#include <algorithm>

namespace sluice::rules {

using namespace std::chrono_literals;

void RateLimiter::refill(Time now) {
    Time last = refilled_at_.load(std::memory_order_relaxed);
    // Another worker's clock may be a little ahead. A longer step back is a capture's, and the new time
    // holds.
    const std::chrono::duration<double> passed = now - last;
    if (passed <= 0s && passed > -1s) return;
    if (!refilled_at_.compare_exchange_strong(last, now, std::memory_order_relaxed) || passed < 0s) return;
    const double earned = passed.count() * rate_.per_second;
    double tokens = tokens_.load(std::memory_order_relaxed);
    while (!tokens_.compare_exchange_weak(tokens, std::min(tokens + earned, rate_.burst),
                                          std::memory_order_relaxed)) {
    }
}

}  // namespace sluice::rules
