#include "sluice/rules/rate_limiter.hpp"

#include <gtest/gtest.h>

namespace sluice::rules {
namespace {

using namespace std::chrono_literals;

TEST(RateLimiter, PassesItsBurstAndThenItsRate) {
    RateLimiter limiter{{.per_second = 100, .burst = 5}};
    unsigned passed = 0;
    for (auto now = 1000ms; now <= 11s; ++now) passed += limiter.take(now);
    EXPECT_EQ(passed, 5 + 1000);
}

TEST(RateLimiter, ChargesAPacketLargerThanTheBucketInFull) {
    RateLimiter limiter{{config::Rate::Unit::bytes, 1000, 1000}};
    EXPECT_TRUE(limiter.take(1s, 3000));
    EXPECT_FALSE(limiter.take(3s, 100));
    EXPECT_TRUE(limiter.take(3100ms, 100));
}

TEST(RateLimiter, BearsClocksThatDisagreeOrStepBack) {
    RateLimiter limiter{{.per_second = 10, .burst = 2}};
    EXPECT_TRUE(limiter.take(100s));
    EXPECT_TRUE(limiter.take(99500ms));
    EXPECT_FALSE(limiter.take(100s)) << "the half second counted twice";
    EXPECT_FALSE(limiter.take(5s));
    EXPECT_TRUE(limiter.take(5100ms));
}

}  // namespace
}  // namespace sluice::rules
