#include <gtest/gtest.h>

#include "unit/cache/traffic.hpp"

namespace sluice::cache::test {
namespace {

using namespace std::chrono_literals;

std::vector<Lookup> new_flows(std::uint32_t count) {
    std::vector<Lookup> lookups(count);
    for (std::uint32_t flow = 0; flow < count; ++flow) lookups[flow] = lookup_of(flow);
    return lookups;
}

TEST(DigestStore, FalseHitsFollowWaysOverTwoToTheC) {
    const std::vector<Lookup> lookups = new_flows(200'000);
    for (const unsigned ways : {1, 4, 8}) {
        for (const unsigned bits : {4, 6, 8, 10}) {
            const Design design{.policy = "lru",
                                .store = StoreKind::digest,
                                .entries = 256,
                                .ways = ways,
                                .digest_bits = bits};
            const Tally tally = simulate(design, lookups);
            const double expected = std::ldexp(lookups.size() * ways, -static_cast<int>(bits));
            EXPECT_NEAR(tally.false_hits, expected, 4 * std::sqrt(expected) + 256)
                << ways << " ways, c = " << bits;
            EXPECT_EQ(tally.hits, tally.false_hits);
            EXPECT_DOUBLE_EQ(geometry(design).false_hit_rate * lookups.size(), expected);
        }
    }
}

TEST(VerifiedStore, HitsAsAnExactOneDoesAndReadsLittleOfItsMirror) {
    std::vector<Lookup> lookups = mixed_traffic(50'000, 2000, 2);
    for (Lookup& lookup : lookups) lookup.access.ipv6 = false;
    const Tally verified = simulate({.entries = 512}, lookups);
    const Tally exact = simulate({.store = StoreKind::exact, .entries = 512}, lookups);
    EXPECT_EQ(verified.hits, exact.hits);
    EXPECT_EQ(verified.false_hits + exact.false_hits + exact.mirror_bytes_read, 0);
    EXPECT_GE(verified.mirror_bytes_read, verified.hits * 24);
    EXPECT_LT(verified.mirror_bytes_read, verified.hits * 24 * 1.01);
}

TEST(BloomStore, IsEmptiedWhenFull) {
    const auto model = make_model({.store = StoreKind::bloom, .entries = 100});
    model->run(new_flows(100), nullptr);
    model->run(new_flows(101), nullptr);
    EXPECT_EQ(model->tally().hits, 100);
    EXPECT_EQ(model->find(lookup_of(99)), Outcome::miss);
    EXPECT_EQ(model->find(lookup_of(100)), Outcome::hit);
}

TEST(BloomStore, TheStandbyKeepsTheFlowsOfTheSecondHalf) {
    const auto model = make_model({.store = StoreKind::bloom_double, .entries = 100});
    model->run(new_flows(101), nullptr);
    EXPECT_EQ(model->find(lookup_of(49)), Outcome::miss);
    EXPECT_EQ(model->find(lookup_of(50)), Outcome::hit);
}

TEST(BloomStore, AFullFilterHasTheErrorThatWasAskedFor) {
    const Design design{.store = StoreKind::bloom, .bytes = 8192, .bloom_error = 0.01};
    const auto model = make_model(design);
    for (const Lookup& lookup : new_flows(geometry(design).entries)) model->fill(lookup);
    for (std::uint32_t flow = 0; flow < 100'000; ++flow) model->find(lookup_of(1'000'000 + flow));
    EXPECT_NEAR(model->tally().false_hits, 1000, 200);
}

TEST(LabelSwitching, AFlowIsSwitchedOnceItSendsOverTenPacketsInASecond) {
    const auto tally_at = [](Time gap) {
        std::vector<Lookup> lookups(50);
        for (int packet = 0; packet < 50; ++packet) lookups[packet] = lookup_of(1, packet * gap);
        return simulate({.policy = "fifo", .label_switching = true}, lookups);
    };
    EXPECT_EQ(tally_at(99ms).setups, 1);
    EXPECT_EQ(tally_at(99ms).switched_packets, 39);
    EXPECT_EQ(tally_at(101ms).setups, 0);
    EXPECT_EQ(tally_at(101ms).switched_packets, 0);
}

}  // namespace
}  // namespace sluice::cache::test
