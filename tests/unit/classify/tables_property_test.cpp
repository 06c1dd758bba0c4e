#include <set>

#include <gtest/gtest.h>

#include "configs.hpp"
#include "support/linear_oracle.hpp"
#include "support/random_config.hpp"

namespace sluice::test {
namespace {

struct Coverage {
    std::set<packet::Fate> fates;
    std::set<classify::RuleId> rules;
};

/// Bursts of every size go through.
void expect_agreement(RandomConfig& random, const classify::Tables& tables, const LinearOracle& oracle,
                      Coverage& seen) {
    for (std::size_t size = 0; size <= cache::max_burst; size += size < 8 ? 1 : 7) {
        std::vector<packet::Summary> burst(size);
        for (packet::Summary& each : burst) each.key = random.key();
        std::vector<classify::Verdict> verdicts(size);
        tables.classify(burst, verdicts.data());
        for (std::size_t i = 0; i < size; ++i) {
            const Expected expected = oracle(burst[i].key);
            ASSERT_TRUE(expected.allows(verdicts[i], tables))
                << describe(burst[i].key) << ": " << name(verdicts[i].fate) << " by rule "
                << int(verdicts[i].rule) << ", expected " << name(expected.fate) << " by rule "
                << int(expected.rule);
            seen.fates.insert(expected.fate);
            seen.rules.insert(expected.rule);
        }
    }
}

TEST(TablesProperty, AgreeWithLinearSearch) {
    Coverage seen;
    for (unsigned seed = 0; seed < 40; ++seed) {
        SCOPED_TRACE(seed);
        RandomConfig random(seed, {.rules = seed, .routes = seed * 7 % 50});
        const auto tables = compile(random.config());
        expect_agreement(random, *tables, LinearOracle(random.config()), seen);
        const std::vector down{static_cast<packet::InterfaceId>(seed % 3)};
        expect_agreement(random, *tables->with_outages({down}), LinearOracle(random.config(), {down}), seen);
    }
    EXPECT_EQ(seen.fates.size(), 9U) << "every fate that a key decides, but for inspect";
    EXPECT_GT(seen.rules.size(), 35U);
}

TEST(TablesProperty, RoutesAndViaAvoidSilentGatewaysButNeverTheLast) {
    Coverage seen;
    for (unsigned seed = 0; seed < 60; ++seed) {
        SCOPED_TRACE(seed);
        RandomConfig random(seed, {.rules = 12, .routes = seed % 30});
        std::mt19937 dice{seed};
        std::vector<config::Rule> rules = *random.config().rules;
        for (config::Rule& rule : rules) {
            if (rule.action == config::Action::forward && rule.via.empty() && dice() % 2 == 0)
                rule.via_default = static_cast<packet::InterfaceId>(dice() % 3);
            rule.falls_back = dice() % 4 != 0;
        }
        config::Config config = with_rules(random.config(), rules);
        auto defaults = std::make_shared<config::RouteList>();
        route::Outages outages;
        for (const config::Neighbor& each : config.neighbors) {
            if (dice() % 2 == 0) outages.silent.push_back(each.at);
            if (dice() % 3 != 0) continue;
            const auto metric = static_cast<std::uint32_t>(dice() % 9);
            defaults->routes.push_back({{{each.at.address.family}},
                                        static_cast<std::uint32_t>(defaults->targets.size()),
                                        1,
                                        metric});
            defaults->targets.push_back({{each.at}});
        }
        config.routes.push_back(defaults);
        std::ranges::sort(outages.silent);
        if (seed % 2 == 0) outages.down = {static_cast<packet::InterfaceId>(seed % 3)};
        expect_agreement(random, *compile(config)->with_outages(outages), LinearOracle(config, outages),
                         seen);
    }
    EXPECT_TRUE(seen.fates.contains(packet::Fate::link_down));
}

TEST(TablesProperty, AgreeWithManyRulesAndRoutesThatNeedTheFibs) {
    RandomConfig random(7, {.rules = 400, .routes = 6000});
    const auto tables = compile(random.config());
    Coverage seen;
    for (int round = 0; round < 8; ++round)
        expect_agreement(random, *tables, LinearOracle(random.config()), seen);
    EXPECT_GT(seen.rules.size(), 100U);
}

TEST(TablesProperty, InspectExactlyTheFlowsThatReachAPayloadRule) {
    Coverage seen;
    for (unsigned seed = 0; seed < 10; ++seed) {
        SCOPED_TRACE(seed);
        RandomConfig random(seed);
        std::vector<config::Rule> rules = *random.config().rules;
        for (std::size_t i = seed % 3; i < rules.size(); i += 3) rules[i].payload = "needle";
        const config::Config config = with_rules(random.config(), rules);
        expect_agreement(random, *compile(config), LinearOracle(config), seen);
    }
    EXPECT_TRUE(seen.fates.contains(packet::Fate::inspect));
}

}  // namespace
}  // namespace sluice::test
