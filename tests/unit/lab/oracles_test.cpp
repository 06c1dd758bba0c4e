#include "sluice/lab/oracles.hpp"

#include <algorithm>
#include <map>

#include <gtest/gtest.h>

#include "sample_traces.hpp"

namespace sluice::lab::testing {
namespace {

/// `pred` or `belady` as a list for each set, the most recent last, searching the trace for the future.
std::uint64_t naive_misses(const ParsedTrace& trace, std::string_view policy, unsigned entries,
                           unsigned ways) {
    std::vector<KeyNumber> order(trace.packets.size());
    std::transform(trace.packets.begin(), trace.packets.end(), order.begin(),
                   [](const auto& packet) { return packet.key; });
    std::map<unsigned, std::vector<KeyNumber>> sets;
    std::uint64_t misses = 0;
    for (auto now = order.begin(); now != order.end(); ++now) {
        const auto next = [&](KeyNumber key) { return std::find(now + 1, order.end(), key); };
        std::vector<KeyNumber>& set = sets[cache::Digest{crc32c(trace.keys[*now])}.set(entries / ways)];
        const bool hit = std::erase(set, *now) != 0;
        misses += !hit;
        if (!hit && policy == "pred" && (next(*now) == order.end() || next(*now) - now > 10'000)) continue;
        set.push_back(*now);
        if (set.size() <= ways) continue;
        const auto sooner = [&](KeyNumber a, KeyNumber b) { return next(a) < next(b); };
        set.erase(policy == "pred" ? set.begin() : std::max_element(set.begin(), set.end(), sooner));
    }
    return misses;
}

TEST(Oracles, AgreeWithNaiveModels) {
    for (const auto& [entries, ways] : {std::pair{64U, 1U}, {96U, 4U}, {6U, 6U}}) {
        const ParsedTrace trace = random_trace(entries, 15'000, 3000);
        for (const char* policy : {"pred", "belady"}) {
            EXPECT_EQ(simulate(trace, policy, entries, ways).tally.misses,
                      naive_misses(trace, policy, entries, ways))
                << policy << " with " << ways << " ways";
        }
    }
}

TEST(Oracles, PredSeesExactlyTenThousandPacketsAhead) {
    for (const auto& [distance, misses] : {std::pair{10'000U, 2U}, {10'001U, 3U}}) {
        std::vector<Arrival> arrivals(distance + 1, {{}, 1});
        arrivals.front().flow = arrivals.back().flow = 2;
        EXPECT_EQ(simulate(trace_of(arrivals), "pred", 4, 4).tally.misses, misses);
    }
}

TEST(Oracles, BeladyBoundsEveryPolicyAndPerfectMissesOnlyFirstPackets) {
    const ParsedTrace trace = random_trace(1, 20'000, 2000);
    const std::uint64_t bound = simulate(trace, "belady", 64, 8).tally.misses;
    for (const std::string& policy : main_policies()) {
        const std::uint64_t misses = simulate(trace, policy, 64, 8).tally.misses;
        if (policy == "perfect") {
            EXPECT_EQ(misses, trace.five_tuples);
        } else if (policy != "adaptive") {  // Which is free to use more than one set.
            EXPECT_GE(misses, bound) << policy;
        }
    }
}

}  // namespace
}  // namespace sluice::lab::testing
