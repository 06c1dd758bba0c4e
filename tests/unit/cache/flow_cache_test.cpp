#include <gtest/gtest.h>

#include "sluice/cache/tags.hpp"
#include "unit/cache/traffic.hpp"

namespace sluice::cache::test {
namespace {

/// A burst at a time through the router's cache and through the model. Hits must agree and be right.
void expect_as_model(const Spec& spec, std::uint32_t hash_mask = ~0U) {
    SCOPED_TRACE(spec.policy + " with " + std::to_string(geometry(spec).ways) + " ways");
    const auto cache = make_flow_cache(spec);
    const auto model = make_model(Design::of(spec));
    const std::vector<Lookup> traffic = mixed_traffic(4000, 400, 7);
    trace::Random random{3};
    for (std::size_t at = 0, count = 0; at + max_burst < traffic.size(); at += count) {
        count = random.below(max_burst + 1);
        const Time now = traffic[at].access.time;
        std::vector<packet::Summary> packets;
        for (const Lookup& lookup : std::span{traffic}.subspan(at, count)) {
            packet::Summary& packet =
                packets.emplace_back(packet_of(number_of(lookup), lookup.access.tcp_flags));
            packet.hash = packet::FlowHash{static_cast<std::uint32_t>(packet.hash) & hash_mask};
        }
        const auto lookup = [&](std::size_t i) {
            return Lookup{Access::of(packets[i], now), traffic[at + i].flow};
        };
        const auto answer = [&](std::size_t i) { return Result{number_of(traffic[at + i])}; };

        std::array<Result, max_burst> results{};
        const BurstMask misses = cache->find(packets, now, results.data());
        ASSERT_EQ(misses & ~first_packets(count), 0);
        for (std::size_t i = 0; i < count; ++i) {
            const bool missed = (misses >> i & 1) != 0;
            ASSERT_EQ(missed, model->find(lookup(i)) == Outcome::miss);
            ASSERT_TRUE(missed || results[i] == answer(i));
        }
        for (BurstMask left = misses; left != 0; left &= left - 1) {
            const unsigned i = std::countr_zero(left);
            const Result result = answer(i);
            cache->fill({&packets[i], 1}, now, &result);
            model->fill(lookup(i));
        }
    }
}

TEST(FlowCache, EvictsTheFlowsThatMatchAndWithKeysNoOthers) {
    struct OneFlow : FlowFilter {
        [[nodiscard]] bool matches(const packet::FlowKey& key) const override {
            return key == packet_of(3, {}).key;
        }
    };
    std::vector<packet::Summary> packets(8);
    for (std::uint32_t n = 0; n < packets.size(); ++n) packets[n] = packet_of(n, {});
    std::array<Result, max_burst> results{};
    for (const std::string_view policy : policy_names()) {
        for (const bool verify : {true, false}) {
            const auto cache =
                make_flow_cache({.policy = std::string{policy}, .entries = 1024, .verify = verify});
            const auto misses = [&] { return cache->find(packets, {}, results.data()); };
            for (unsigned offer = 0; offer < 100; ++offer) {
                for (BurstMask left = misses(); left != 0; left &= left - 1)
                    cache->fill({&packets[std::countr_zero(left)], 1}, {}, results.data());
            }
            const BurstMask before = misses();
            EXPECT_EQ(before, policy == "none" ? 0xff : 0) << policy;
            cache->evict(OneFlow{});
            EXPECT_EQ(misses(), verify ? before | 1 << 3 : 0xff) << policy;
        }
    }
}

TEST(FlowCache, EveryPolicyAndStoreDoesWhatTheSimulatorDoes) {
    for (const std::string_view policy : policy_names()) {
        for (const bool verify : {true, false}) {
            Spec spec{.policy = std::string{policy}, .entries = 4, .verify = verify};
            expect_as_model(spec);
            spec.entries = 96;
            expect_as_model(spec);
            for (const unsigned ways : {1, 5, 96}) {
                spec.ways = ways;
                expect_as_model(spec);
            }
        }
    }
}

TEST(FlowCache, VerifiedIsRightThoughFlowsShareAFewHashes) {
    for (const std::string_view policy : policy_names())
        for (const std::uint32_t hash_mask : {0x0U, 0x700U})
            for (const std::size_t entries : {7, 96})
                expect_as_model({.policy = std::string{policy}, .entries = entries}, hash_mask);
}

TEST(FlowCache, AnEmptyCacheMissesTheKeyOfAllZeros) {
    for (const bool verify : {true, false})
        EXPECT_EQ(use(*make_flow_cache({.verify = verify}), packet::Summary{}, Result{1}), std::nullopt);
}

class CollidingFlows : public testing::Test {
protected:
    CollidingFlows() { second.hash = first.hash; }

    packet::Summary first = packet_of(0);
    packet::Summary second = packet_of(1);
};

TEST_F(CollidingFlows, KeepTheirOwnResultsWhenVerified) {
    const auto cache = make_flow_cache({});
    EXPECT_EQ(use(*cache, first, Result{1}), std::nullopt);
    EXPECT_EQ(use(*cache, second, Result{2}), std::nullopt);
    EXPECT_EQ(use(*cache, first, {}), Result{1});
    EXPECT_EQ(use(*cache, second, {}), Result{2});
}

TEST_F(CollidingFlows, HitFalselyOnTheDigestAloneUntilASyn) {
    const auto cache = make_flow_cache({.verify = false});
    use(*cache, first, Result{1});
    EXPECT_EQ(use(*cache, second, Result{2}), Result{1});
    second.tcp_flags = packet::tcp_syn;
    EXPECT_EQ(use(*cache, second, Result{2}), std::nullopt);
    second.tcp_flags = packet::tcp_ack;
    EXPECT_EQ(use(*cache, second, {}), Result{2});
}

TEST(Digest, FillsSetsEvenlyThoughSomeBitsOfTheHashAreConstant) {
    constexpr unsigned each = 400;
    for (const std::uint32_t varying : {0xffffff80U, 0xffff0000U, 0x0000ffffU}) {
        for (const std::uint32_t sets : {64, 78, 512}) {
            std::vector<unsigned> flows(sets);
            trace::Random random{sets};
            for (unsigned flow = 0; flow < sets * each; ++flow)
                ++flows[Digest{packet::FlowHash((random.bits() & varying) | (0x05000005 & ~varying))}.set(
                    sets)];
            EXPECT_GT(*std::min_element(flows.begin(), flows.end()), each * 0.75);
            EXPECT_LT(*std::max_element(flows.begin(), flows.end()), each * 1.25);
        }
    }
}

template <class Tag>
void expect_vectors_to_agree() {
    Tags<Tag, 32> tags{64, 32};
    trace::Random random{5};
    std::vector<packet::Summary> packets(max_burst);
    for (std::uint32_t flow = 0; flow < max_burst; ++flow) packets[flow] = packet_of(flow);
    for (int round = 0; round < 500; ++round) {
        const Home home = tags.home(random.pick(packets).hash);
        tags.put(home.first + random.below(32), home.tag);
        Candidates widest{};
        Candidates baseline{};
        ASSERT_EQ(tags.match_burst(packets, widest), tags.match_burst_sse(packets, baseline));
        ASSERT_EQ(widest, baseline);
        if (!has_avx2()) continue;
        ASSERT_EQ(tags.match_burst_avx2(packets, widest), tags.match_burst_sse(packets, baseline));
        ASSERT_EQ(widest, baseline);
    }
}

template <class Tag>
void expect_homes_to_agree(std::uint32_t sets, unsigned ways) {
    const Tags<Tag, any_ways> tags{std::size_t{sets} * ways, ways};
    trace::Random random{sets};
    for (std::size_t count = 0; count <= max_burst; ++count) {
        std::vector<packet::Summary> packets(count);
        for (packet::Summary& each : packets) each.hash = static_cast<packet::FlowHash>(random.bits());
        const Homes homes = tags.homes(packets);
        for (std::size_t i = 0; i < count; ++i) {
            ASSERT_EQ(homes.firsts[i], tags.home(packets[i].hash).first);
            ASSERT_EQ(homes.tags[i], tags.home(packets[i].hash).tag);
        }
    }
}

TEST(Tags, ABurstOfAnySizeGetsTheHomesOfItsPackets) {
    for (const std::uint32_t sets : {1, 78, 100'003}) {
        expect_homes_to_agree<std::uint16_t>(sets, 32);
        expect_homes_to_agree<std::uint32_t>(sets, 3);
    }
}

TEST(Tags, TheWiderVectorsOfThisCpuFindWhatTheBaselineDoes) {
    expect_vectors_to_agree<std::uint16_t>();
    expect_vectors_to_agree<std::uint32_t>();
}

}  // namespace
}  // namespace sluice::cache::test
