#include "sluice/datapath/misses/bypass.hpp"

#include <gtest/gtest.h>

namespace sluice::test {
namespace {

/// Runs ten rounds of made-up timings, and returns the share of bursts that passed the cache by.
double share_bypassed(datapath::Bypass& bypass, eal::Cycles with_cache, eal::Cycles without,
                      eal::Cycles interrupt = 0) {
    const datapath::BypassSchedule schedule;
    const unsigned bursts = 10 * (schedule.warm_up + 2 * schedule.trial + schedule.stay);
    unsigned bypassed = 0;
    for (unsigned burst = 0; burst < bursts; ++burst) {
        const bool skips = bypass.skips_cache();
        bypassed += skips;
        bypass.note_burst(skips ? without : with_cache + (burst % 16 == 0 ? interrupt : 0), 64);
    }
    return static_cast<double>(bypassed) / bursts;
}

TEST(BypassSchedule, FollowsTheFasterWayAndAlwaysSamplesTheOther) {
    datapath::Bypass bypass{{}};
    EXPECT_NEAR(share_bypassed(bypass, 3000, 2000), 0.970, 0.001);
    EXPECT_NEAR(share_bypassed(bypass, 2000, 3000), 0.015, 0.001);
}

TEST(BypassSchedule, KeepsTheCacheAtATieAndThroughInterrupts) {
    datapath::Bypass bypass{{}};
    EXPECT_LT(share_bypassed(bypass, 2000, 1980), 0.02);
    EXPECT_LT(share_bypassed(bypass, 2000, 2200, 1'000'000), 0.02);
}

TEST(BypassSchedule, CountsTheBurstsThatAnswerGatheredMisses) {
    datapath::Bypass bypass{{}};
    EXPECT_GT(share_bypassed(bypass, 2000, 2200, 8000), 0.9);
}

}  // namespace
}  // namespace sluice::test
