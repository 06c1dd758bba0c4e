#include "support/linear_oracle.hpp"
#include "support/random_config.hpp"
#include "two_ports.hpp"

namespace sluice::test {
namespace {

struct Scenario {
    std::uint64_t seed = 0;
    std::string policy;
    packet::HashKind hash{};
    RingRouterOptions router;
    bool cramped = false;  ///< A 4-entry cache and a miss queue of 4.
};

struct SentPacket {
    std::size_t flow;
    bool arrived = false;
};

std::uint8_t dscp_of(const Frame& frame) {
    const std::uint16_t word = packet::load_be16(&frame[packet::ethernet::size]);
    return (word >> 12 == 4 ? word >> 2 : word >> 6) & 0x3f;
}

/// Random flows through a random config, against a linear search.
class Trial {
public:
    explicit Trial(const Scenario& scenario)
        : scenario_(scenario), source_(scenario.seed), config_(source_.config()) {
        config_.cache.policy = scenario.policy;
        config_.hash = scenario.hash;
        config_.lcores.spread = config::Lcores::Spread::always;
        if (scenario.cramped) config_.cache.entries = config_.lcores.miss_queue = 4;
        const LinearOracle oracle{config_};
        while (flows_.size() < 120) {
            const packet::FlowKey key = source_.key();
            const Expected expected = oracle(key);
            const bool waits_for_arp =
                expected.fate == packet::Fate::forward && !expected.hops.front().gateway;
            if (!waits_for_arp && expected.fate != packet::Fate::local) flows_.emplace_back(key, expected);
        }
    }

    counters::Totals run() {
        RingRouter router{config_, scenario_.router};
        std::mt19937_64 random{scenario_.seed};
        for (std::uint32_t number = 0; number < 1500; ++number) {
            const bool train = number > 0 && random() % 2 == 0;
            const std::size_t flow = train ? sent_.back().flow : random() % (1 + random() % flows_.size());
            const packet::FlowKey& key = flows_[flow].first;
            const auto port = static_cast<std::size_t>(key.in);
            sent_.push_back({flow});
            router.send(numbered(key, number, {.length = 90, .dst_mac = *config_.interfaces[port].mac}),
                        port);
        }
        const counters::Totals totals = router.settle();
        check_frames(router);
        check_counts(totals);
        expect_clean_stop(router);
        return totals;
    }

private:
    void check_frames(const RingRouter& router) {
        std::map<std::size_t, std::pair<config::OnLink, std::uint32_t>> latest;
        for (std::size_t port = 0; port < router.output.size(); ++port) {
            for (const Frame& frame : router.output[port]) {
                SentPacket& sent = sent_.at(number_of(frame));
                const auto& [key, expected] = flows_[sent.flow];
                ASSERT_EQ(expected.fate, packet::Fate::forward) << describe(key);
                ASSERT_FALSE(std::exchange(sent.arrived, true));
                ASSERT_EQ(parse_frame(frame).fate, packet::Fate::forward);
                ASSERT_EQ(dscp_of(frame), expected.dscp == classify::Verdict::keep_dscp ? 0 : expected.dscp);

                const auto to = packet::load<packet::MacAddress>(frame.data());
                const auto is_the_hop = [&](const config::Neighbor& neighbor) {
                    return neighbor.mac == to &&
                           neighbor.at.interface == static_cast<packet::InterfaceId>(port) &&
                           std::ranges::count(expected.hops,
                                              route::NextHop{neighbor.at.interface, neighbor.at.address}) > 0;
                };
                const auto hop = std::ranges::find_if(config_.neighbors, is_the_hop);
                ASSERT_NE(hop, config_.neighbors.end()) << describe(key);
                auto& [path, number] = latest.try_emplace(sent.flow, hop->at, 0).first->second;
                ASSERT_EQ(path, hop->at) << "the flow changed paths";
                ASSERT_LE(std::exchange(number, number_of(frame)), number_of(frame))
                    << "the flow was reordered";
            }
        }
    }

    void check_counts(const counters::Totals& totals) const {
        const std::uint64_t turned_away = totals.all[packet::Fate::miss_queue_full];
        if (scenario_.router.input != port::Input::live) {
            ASSERT_EQ(turned_away, 0);
        }
        std::map<packet::Fate, std::uint64_t> fates;
        std::vector<std::uint64_t> rules(totals.rules.size() + 1);
        for (const SentPacket& sent : sent_) {
            ++fates[flows_[sent.flow].second.fate];
            ++rules[static_cast<std::size_t>(flows_[sent.flow].second.rule)];
        }
        // No count may be too high, and what they lack together must be what a full queue turned away.
        std::uint64_t lacking = 0;
        for (const auto& [fate, count] : fates) {
            ASSERT_LE(totals.all[fate], count) << name(fate);
            lacking += count - totals.all[fate];
        }
        EXPECT_EQ(lacking, turned_away);
        for (std::size_t i = 0; i < totals.rules.size(); ++i) {
            ASSERT_LE(rules[i + 1] - totals.rules[i].packets, turned_away) << "rule " << i;
        }
        EXPECT_EQ(totals.all[packet::Fate::forward], std::ranges::count(sent_, true, &SentPacket::arrived));
        EXPECT_EQ(totals.all.lookups() + totals.all.bypassed, sent_.size());
    }

    Scenario scenario_;
    RandomConfig source_;
    config::Config config_;
    std::vector<std::pair<packet::FlowKey, Expected>> flows_;
    std::vector<SentPacket> sent_;
};

}  // namespace

class EveryPolicy : public testing::TestWithParam<std::string_view> {};

// Each policy meets every hash in both slow-path modes; workers, crampedness and input turn with the seed.
TEST_P(EveryPolicy, GivesTheVerdictsOfALinearSearchInOrder) {
    using enum packet::HashKind;
    const std::vector<std::string_view> policies = cache::policy_names();
    std::uint64_t seed = 100 * (std::ranges::find(policies, GetParam()) - policies.begin());
    for (const packet::HashKind hash : {automatic, rss, crc32c, xor_fold}) {
        for (const bool slow_path_lcores : {false, true}) {
            std::mt19937_64 random{++seed};
            const Scenario scenario{
                .seed = seed,
                .policy = std::string{GetParam()},
                .hash = hash,
                .router = {.workers = 1 + (seed / 2 + seed / 100) % 4,
                           .slow_path = slow_path_lcores ? 1 + random() % 2 : 0,
                           .input = random() % 3 == 0 ? port::Input::live : port::Input::endless_capture,
                           .mbufs = 4096},
                .cramped = random() % 2 == 0};
            SCOPED_TRACE("seed " + std::to_string(seed));
            Trial{scenario}.run();
        }
    }
}

// Every burst counts as saturating, and the worker changes its mind every few bursts.
constexpr datapath::BypassSchedule restless{.warm_up = 1, .trial = 1, .stay = 2, .saturating_burst = 1};

TEST(Bypass, ChangesNoVerdictAndReordersNoFlow) {
    for (std::uint64_t seed = 0; seed < 12; ++seed) {
        SCOPED_TRACE(seed);
        const counters::Totals totals = Trial{{.seed = seed,
                                               .policy = "adaptive",
                                               .router = {.bypass = restless},
                                               .cramped = seed % 2 == 0}}
                                            .run();
        EXPECT_GT(totals.all.bypassed, 0);
        EXPECT_GT(totals.all.lookups(), 0);
    }
}

TEST(Bypass, IsNotForAPolicyChosenByName) {
    EXPECT_EQ((Trial{{.policy = "lru", .router = {.bypass = restless}}}.run().all.bypassed), 0);
}

INSTANTIATE_TEST_SUITE_P(Dataplane, EveryPolicy, testing::ValuesIn(cache::policy_names()),
                         [](const auto& test) { return std::string{test.param}; });

}  // namespace sluice::test
