#include "sluice/rules/rate_limiter.hpp"

#include <numeric>
#include <random>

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

TEST(RateLimiter, ABurstAtOnceGetsWhatItsPacketsWouldInTurn) {
    using Unit = config::Rate::Unit;
    std::mt19937 random{1};
    for (const config::Rate rate : {config::Rate{Unit::packets, 4000, 12}, {Unit::bytes, 3e6, 9000}}) {
        RateLimiter at_once{rate}, in_turn{rate};
        unsigned whole = 0;
        for (auto now = 1000ms; now < 3s; ++now) {
            std::vector<std::uint32_t> lengths(1 + random() % 8);
            for (std::uint32_t& length : lengths) length = 40 + random() % 1460;
            const bool took_all =
                at_once.take_all(now, lengths.size(), std::reduce(lengths.begin(), lengths.end()));
            whole += took_all;
            for (const std::uint32_t length : lengths)
                ASSERT_EQ(took_all || at_once.take(now, length), in_turn.take(now, length));
        }
        EXPECT_TRUE(whole > 200 && whole < 1800) << whole;
    }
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
