#include <thread>

#include <gtest/gtest.h>

#include "unit/cache/traffic.hpp"

namespace sluice::cache::test {
namespace {

void play(FlowCache& cache, std::span<const Lookup> lookups) {
    for (const Lookup& lookup : lookups)
        use(cache, packet_of(number_of(lookup), lookup.access.tcp_flags), {}, lookup.access.time);
}

double true_misses(Spec spec, const std::string& policy, std::span<const Lookup> lookups) {
    spec.policy = policy;
    return simulate(Design::of(spec), lookups).misses;
}

TEST(Shadows, CompleteOnesAreExactAndHaveTheirOwnPolicysSize) {
    const std::vector<Lookup> lookups = mixed_traffic(10'000, 3000, 4);
    for (const bool verify : {true, false}) {
        Spec spec{.policy = "sp", .bytes = 2048, .verify = verify};
        for (const std::string_view policy : policy_names()) spec.compare.emplace_back(policy);
        const auto cache = make_flow_cache(spec, Shadowing::complete);
        play(*cache, lookups);
        ASSERT_EQ(cache->shadow_counts().size(), spec.compare.size());
        for (const ShadowCount& count : cache->shadow_counts()) {
            EXPECT_EQ(count.lookups, lookups.size());
            EXPECT_EQ(count.misses, true_misses(spec, count.policy, lookups)) << count.policy;
        }
    }
}

/// A fifth of these packets miss, twice the share of a real trace, and the error grows with that.
TEST(Shadows, SampledOnesAreWithinThreePointsThoughOneFlowHasHalfThePackets) {
    std::vector<Lookup> lookups = mixed_traffic(200'000, 5000, 5, std::chrono::microseconds{10});
    for (std::size_t at = 0; at < lookups.size(); at += 2)
        lookups[at] = lookup_of(0, lookups[at].access.time);
    for (const char* real : {"adaptive", "lru", "none"}) {
        const Spec spec{.policy = real, .compare = {"lru", "sp", "hpc", "adaptive"}};
        const auto cache = make_flow_cache(spec);
        play(*cache, lookups);
        for (const ShadowCount& count : cache->shadow_counts())
            EXPECT_NEAR(count.misses, true_misses(spec, count.policy, lookups), 0.03 * lookups.size())
                << count.policy << " beside " << real;
    }
}

TEST(Shadows, CountsNeverFallWhileAnotherThreadReadsThem) {
    const auto cache = make_flow_cache({.policy = "lru", .compare = {"adaptive"}});
    const std::vector<Lookup> lookups = mixed_traffic(50'000, 5000, 6);
    const std::jthread worker{[&] { play(*cache, lookups); }};
    for (ShadowCount last; last.lookups != lookups.size(); std::this_thread::yield()) {
        const ShadowCount next = cache->shadow_counts().front();
        ASSERT_GE(next.misses, last.misses);
        ASSERT_LE(next.misses, next.lookups);
        last = next;
    }
}

}  // namespace
}  // namespace sluice::cache::test
