#include <gtest/gtest.h>

#include "sluice/trace/traffic_generator.hpp"
#include "unit/cache/naive_adaptive.hpp"

namespace sluice::cache::test {
namespace {

std::vector<Lookup> preset_lookups(std::string_view preset, bool hints) {
    trace::TrafficGenerator generator{trace::traffic_preset(preset), {}};
    std::vector<Lookup> lookups(100'000);
    for (Lookup& lookup : lookups) {
        const trace::SyntheticPacket made = generator.next();
        lookup = {{made.time, packet::crc32c(made.key)}, FlowId(packet::keyed_hash(made.key, 1))};
        if (!hints) continue;
        lookup.access.ip_length = made.frame_length;
        lookup.access.tcp_flags = made.tcp_flags;
    }
    return lookups;
}

std::uint64_t fewest_published_misses(std::span<const Lookup> lookups, std::size_t entries) {
    std::uint64_t fewest = lookups.size();
    for (const PolicyInfo& policy : policy_infos()) {
        if (policy.name == "adaptive") continue;
        fewest = std::min(fewest,
                          simulate({.policy = std::string{policy.name}, .entries = entries}, lookups).misses);
    }
    return fewest;
}

TEST(Adaptive, AgreesWithANaiveModel) {
    for (const auto& [sets, ways] : {std::pair{1U, 1U}, {1, 4}, {3, 7}, {4, 32}, {1, 100}}) {
        const auto model = make_model({.entries = sets * ways, .ways = ways});
        NaiveAdaptive naive{sets, ways};
        std::vector<Lookup> lookups = mixed_traffic(50'000, 6 * sets * ways, ways);
        for (std::uint32_t at = 20'000; at < 30'000; ++at) lookups[at] = lookup_of(at << 16);  // A flood.
        for (Lookup lookup : lookups) {
            lookup.access.ip_length = number_of(lookup) % 4 * 128;
            Outcome outcome{};
            model->run({&lookup, 1}, &outcome);
            ASSERT_EQ(outcome, naive.use(lookup) ? Outcome::hit : Outcome::miss) << ways << " ways";
        }
    }
}

TEST(Adaptive, KeepsUpWithTheBestPublishedPolicyWithHintsOrWithout) {
    for (const std::string_view preset : {"core", "scan", "game"}) {
        for (const bool hints : {true, false}) {
            const std::vector<Lookup> lookups = preset_lookups(preset, hints);
            EXPECT_LE(simulate({.entries = 512}, lookups).misses,
                      1.01 * fewest_published_misses(lookups, 512))
                << preset << (hints ? " with hints" : " without hints");
        }
    }
}

TEST(Adaptive, HoldsOnToPartOfALoopThatIsTooLong) {
    std::vector<Lookup> loop(100'000);
    for (std::uint32_t at = 0; at < loop.size(); ++at) loop[at] = lookup_of(at % 1024);
    EXPECT_GT(simulate({.entries = 512}, loop).hits, 35'000);  // No policy can reach 50,000.
}

/// Flows come in pairs, a hundred pairs apart, or alone. Their flags say which, one way and then the other.
TEST(Adaptive, LearnsWhatAHintMeansAndUnlearnsIt) {
    const auto model = make_model({.entries = 256});
    std::uint32_t flow = 1000;
    for (const auto& [recurs, alone] :
         {std::pair{packet::tcp_syn, packet::tcp_fin}, {packet::tcp_fin, packet::tcp_syn}}) {
        std::uint64_t late_hits = 0;
        for (unsigned step = 0; step < 40'000; ++step, flow += 10) {
            std::vector<Lookup> lookups = {lookup_of(flow - 1000, {}, packet::tcp_rst),
                                           lookup_of(flow, {}, recurs)};
            for (unsigned other = 1; other < 6; ++other)
                lookups.push_back(lookup_of(flow + other, {}, alone));
            std::array<Outcome, 7> outcomes{};
            model->run(lookups, outcomes.data());
            late_hits += step >= 30'000 && outcomes[0] == Outcome::hit;
        }
        EXPECT_GT(late_hits, 9500) << "with flag " << int{recurs};
    }
}

TEST(ReuseOdds, TheVectorsOfThisCpuFindTheFirstCellOfLeastWorth) {
    if (!has_avx2()) GTEST_SKIP() << "this CPU has no AVX2";
    ReuseOdds odds;
    trace::Random random{3};
    for (int round = 0; round < 5000; ++round) {
        odds.hit(random.below(kinds::cell_count));
        odds.survived(random.below(kinds::cell_count));
        odds.appraise(random.below(kinds::kind_count));
        std::array<kinds::Cell, 32> cells{};
        for (kinds::Cell& cell : cells) cell = random.below(kinds::vacant + kinds::age_count);
        const auto* least =
            std::ranges::min_element(cells, {}, [&](kinds::Cell cell) { return odds.worth(cell); });
        const auto expected = odds.worth(*least) << 8 | (least - cells.data());
        ASSERT_EQ(odds.least_of_32_avx2(cells.data()), expected);
        if (!has_wide_vectors()) continue;
        ASSERT_EQ(odds.least_of_32(cells.data()), expected);
    }
}

TEST(Adaptive, TakesUpFlowsAgainAfterAFlood) {
    const auto model = make_model({.entries = 512});
    std::vector<Lookup> lookups(50'000);
    for (std::uint32_t at = 0; at < lookups.size(); ++at) lookups[at] = lookup_of(1000 + at);
    model->run(lookups, nullptr);
    trace::Random random{1};
    for (Lookup& lookup : lookups) lookup = lookup_of(random.below(300));
    model->run(lookups, nullptr);
    EXPECT_GT(model->tally().hits, 48'000);
}

TEST(Adaptive, FollowsAChangeOfAllItsFlows) {
    const auto model = make_model({.entries = 512});
    trace::Random random{1};
    for (std::uint32_t phase = 0; phase < 20; ++phase) {
        std::vector<Lookup> lookups(20'000);
        for (Lookup& lookup : lookups) lookup = lookup_of(phase * 1000 + random.below(300));
        const std::uint64_t before = model->tally().misses;
        model->run(lookups, nullptr);
        EXPECT_LT(model->tally().misses - before, 2 * 300) << "in phase " << phase;
    }
}

}  // namespace
}  // namespace sluice::cache::test
