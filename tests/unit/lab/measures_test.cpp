#include <algorithm>
#include <map>
#include <numeric>
#include <tuple>

#include <gmock/gmock.h>

#include "sample_traces.hpp"
#include "sluice/lab/flow_profile.hpp"

namespace sluice::lab::testing {
namespace {

using ::testing::ElementsAre;
using namespace std::chrono_literals;

/// Moves `key` to the back of `recent`, and returns whether it was among the last `size`.
bool touch(std::vector<KeyNumber>& recent, KeyNumber key, std::size_t size) {
    const bool hit = std::erase(recent, key) != 0;
    recent.push_back(key);
    if (recent.size() > size) recent.erase(recent.begin());
    return hit;
}

TEST(MissProfile, AgreesWithTheDefinitions) {
    const ParsedTrace trace = random_trace(5, 50'000, 4000);
    std::vector<std::vector<KeyNumber>> sets(64);
    std::vector<KeyNumber> fully_associative_lru;
    std::map<KeyNumber, std::size_t> last_seen;
    std::vector<double> bursts(trace.duration() / 100ms + 1);
    MissProfile naive;
    for (std::size_t at = 0; at < trace.packets.size(); ++at) {
        const KeyNumber key = trace.packets[at].key;
        const bool recent = last_seen.contains(key) && at - last_seen[key] <= 10'000;
        last_seen[key] = at;
        const bool would_hit = touch(fully_associative_lru, key, 128);
        if (touch(sets[cache::Digest{crc32c(trace.keys[key])}.set(64)], key, 2)) continue;
        ++(!recent ? naive.cold : !would_hit ? naive.capacity : naive.conflict);
        ++bursts[trace.packets[at].time / 100ms];
    }
    const double mean = std::accumulate(bursts.begin(), bursts.end(), 0.0) / bursts.size();
    for (const double burst : bursts) naive.burst_variance += (burst - mean) * (burst - mean) / bursts.size();

    const Result result = simulate(trace, "lru", 128, 2);
    const MissProfile& got = result.misses;
    EXPECT_EQ(std::tie(got.cold, got.capacity, got.conflict),
              std::tie(naive.cold, naive.capacity, naive.conflict));
    EXPECT_DOUBLE_EQ(got.burst_mean, mean);
    EXPECT_NEAR(got.burst_variance, naive.burst_variance, 1e-6);
    EXPECT_EQ(got.burst_max, *std::max_element(bursts.begin(), bursts.end()));
    EXPECT_EQ(std::accumulate(got.over_time.begin(), got.over_time.end(), std::uint64_t{0}),
              result.tally.misses);
    EXPECT_EQ(simulate(trace, "lru", 128, fully_associative).misses.conflict, 0);
}

TEST(FlowProfile, AFlowEndsAfterItsIdleTime) {
    const ParsedTrace trace = trace_of({{0s, 1}, {500ms, 2}, {1s, 1}, {1200ms, 3}, {5s, 1}});
    const std::vector<FlowProfile> profiles = profile_flows(trace);
    EXPECT_EQ(profiles[0].flows, 4);
    EXPECT_EQ(profiles[0].lengths[0].flows, 3);
    EXPECT_EQ(profiles[0].lengths[1].packets, 2);
    EXPECT_EQ(profiles[0].peak_concurrent, 3);
    EXPECT_THAT(
        (std::array{profiles[0].concurrent[4], profiles[0].concurrent[17], profiles[0].concurrent[30]}),
        ElementsAre(1, 2, 0));
    EXPECT_EQ(profiles[1].flows, 3);
    EXPECT_EQ(profiles[1].lengths[1].packets, 3);
}

TEST(MissTable, PacketsWaitWhileTheirFlowIsLookedUp) {
    const Result result = simulate(trace_of({{0ns, 1}, {50ns, 1}, {99ns, 1}, {100ns, 1}}), "lru", 4, 4, true);
    EXPECT_EQ(std::tie(result.tally.misses, result.coalesced, result.tally.hits), std::tuple(1, 2, 1));
}

TEST(MissTable, TheSixtyFifthLookUpWaitsForAnEngine) {
    std::vector<Arrival> arrivals;
    for (std::uint32_t flow = 1; flow <= 65; ++flow) arrivals.push_back({0ns, flow});
    arrivals.insert(arrivals.end(), {{150ns, 64}, {150ns, 65}, {200ns, 65}});
    const Result result = simulate(trace_of(arrivals), "perfect", 4, 4, true);
    EXPECT_EQ(std::tie(result.tally.misses, result.coalesced, result.tally.hits), std::tuple(65, 1, 2));
}

TEST(MeanDelay, FollowsTheFormula) {
    const Result result{.tally = {.hits = 90, .misses = 10, .trades = 5}};
    EXPECT_DOUBLE_EQ(result.mean_delay(), 2 * 0.9 + 100 * 0.1 + 4 * 0.05);
}

TEST(LabelSwitching, ADestinationIsSwitchedAfterElevenPacketsInASecond) {
    for (const auto& [gap, switched] : {std::pair{10ms, 9U}, {200ms, 0U}}) {
        std::vector<Arrival> arrivals(20);
        for (std::uint32_t flow = 0; flow < 20; ++flow) arrivals[flow] = {gap * flow, flow};
        const ParsedTrace trace = trace_of(arrivals, KeyKind::destination);
        EXPECT_EQ(trace.five_tuples, 20);
        for (const char* policy : {"lru", "belady", "perfect"}) {
            const cache::Tally tally = simulate(trace, policy, 4, 4).tally;
            EXPECT_EQ(std::tie(tally.misses, tally.switched_packets, tally.setups),
                      std::tuple(1, switched, switched != 0));
        }
    }
}

TEST(ParsedTrace, TimeNeverGoesBack) {
    std::vector<Time> times;
    for (const TracePacket& packet :
         trace_of({{100s, 1}, {102s, 1}, {101500ms, 1}, {103s, 1}, {7s, 1}, {8s, 1}}).packets) {
        times.push_back(packet.time);
    }
    EXPECT_THAT(times, ElementsAre(0s, 2s, 2s, 3s, 3s, 4s));
}

TEST(ParsedTrace, AGapOfYearsCostsNoMemory) {
    const Result result = simulate(trace_of({{0s, 1}, {std::chrono::years{60}, 2}}), "lru", 4, 4);
    EXPECT_LE(result.misses.over_time.size(), Timeline::max_steps);
    EXPECT_EQ(result.misses.over_time.back(), 1);
}

TEST(KeyHash, Md5AndSha1AreThoseOfTheFiveTuple) {
    // printf '\0\0\0\7\0\0\0\1\0\1\0\2\21' | md5sum, and sha1sum.
    EXPECT_THAT(hash_keys(KeyHash::md5, {numbered_flow(7)}), ElementsAre(packet::FlowHash{0x9acedc06}));
    EXPECT_THAT(hash_keys(KeyHash::sha1, {numbered_flow(7)}), ElementsAre(packet::FlowHash{0x46c2a6b7}));
}

}  // namespace
}  // namespace sluice::lab::testing
