#include "sluice/rules/hidden_rules.hpp"

#include <set>

#include <gtest/gtest.h>

#include "configs.hpp"
#include "sluice/config/loader.hpp"
#include "sluice/rules/covering_rules.hpp"
#include "sluice/rules/lost_fragments.hpp"
#include "support/random_firewall.hpp"

namespace sluice::test {
namespace {

bool hides(const config::Rule& earlier, const config::Rule& later) {
    return !rules::find_hidden_rules(std::vector{earlier, later}).empty();
}

TEST(HiddenRules, EveryFieldMustBeCovered) {
    const config::Rule wide{.match = {.src = {net("10.0.0.0/8")}, .dport = {{1, 100}, {443, 443}}}};
    EXPECT_TRUE(hides(wide, wide));
    EXPECT_TRUE(hides(
        wide, {.match = {.src = {net("10.1.0.0/16"), net("10.2.0.1")}, .dport = {{80, 80}, {443, 443}}}}));
    EXPECT_FALSE(hides(wide, {.match = {.src = {net("10.1.0.0/16"), net("11.0.0.1")}, .dport = {{80, 80}}}}));
    EXPECT_FALSE(hides(wide, {.match = {.src = {net("10.1.0.0/16")}, .dport = {{80, 101}}}}));
    EXPECT_FALSE(hides(wide, {.match = {.src = {net("10.1.0.0/16")}}}));
}

TEST(HiddenRules, WhatFieldsImplyCounts) {
    const config::Rule all_ipv4{.match = {.dst = {net("0.0.0.0/0")}}}, web{.match = {.dport = {{80, 80}}}};
    EXPECT_FALSE(hides(all_ipv4, web)) << "it still matches IPv6";
    EXPECT_TRUE(hides(all_ipv4, {.match = {.src = {net("10.0.0.0/8")}}}));
    EXPECT_TRUE(hides({.match = {.fragment = false}}, web));
    EXPECT_FALSE(hides({.match = {.fragment = true}}, web));
}

config::Config firewall(const std::string& text) {
    return config::parse_config("interfaces: [{name: a, device: net_null0}]\nsets: {s: {file: s}}\n" + text,
                                {{"s", "10.0.0.0/8"}});
}

TEST(HiddenRules, SetsExclusionsAndActionsCount) {
    const auto count = [](const std::string& list) {
        return rules::find_hidden_rules(*firewall("chains: {c: [{dport: 1}]}\nrules: [" + list + "]").rules)
            .size();
    };
    for (const char* hiding :
         {"{src: $s}, {src: 10.1.0.0/16}", "{src: $s}, {src: $s, ttl: 1}", "{src: 0.0.0.0/0}, {src: $s}",
          "{not: {dport: 2}}, {not: {dport: 1-3}}", "{tcp_flags: syn}, {tcp_flags: 'syn/syn,ack'}",
          "{proto: tcp}, {tcp_flags: syn}", "{ttl: 1-9, action: reject}, {ttl: 5, jump: c}"})
        EXPECT_EQ(count(hiding), 1) << hiding;
    for (const char* open :
         {"{src: $s}, {src: 11.0.0.1}", "{src: $s}, {dport: 5}", "{src: 10.0.0.0/9}, {src: $s}",
          "{not: {dport: 2}}, {dport: 2}", "{not: {dport: 1-3}}, {not: {dport: 2}}", "{limit: 1/s}, {ttl: 1}",
          "{action: continue}, {ttl: 1}", "{jump: c}, {ttl: 1}", "{dport: 1, ttl: 1}, {dport: 1}"})
        EXPECT_EQ(count(open), 0) << open;
}

TEST(HiddenRules, NoPacketMatchesOneInARandomFirewall) {
    std::size_t found = 0;
    for (std::uint64_t seed = 0; seed < 20; ++seed) {
        RandomFirewall random{seed, 60};
        const std::vector<config::Rule>& all = *random.config().rules;
        std::set<classify::RuleId> hidden;
        for (const auto& [rule, by] : rules::find_hidden_rules(all))
            hidden.insert(static_cast<classify::RuleId>(rule - all.data() + 1));
        found += hidden.size();
        const RuleInterpreter interpreter{random.config()};
        for (unsigned n = 0; n < 500; ++n) {
            const auto result =
                interpreter(random.packet_of(random.key())).value_or(RuleInterpreter::Result{});
            ASSERT_FALSE(hidden.contains(result.rule)) << seed;
            for (const classify::RuleId rule : result.continued) ASSERT_FALSE(hidden.contains(rule)) << seed;
        }
    }
    EXPECT_GT(found, 10);
}

TEST(CoveringRules, AgreeWithComparingAllPairs) {
    std::size_t by_another = 0;
    for (std::uint64_t seed = 0; seed < 40; ++seed) {
        const RandomFirewall random{seed, seed == 0 ? 2500U : 150U};
        std::vector<rules::MatchSet> sets(random.config().rules->begin(), random.config().rules->end());
        // A wide rule near the start would answer for nearly all the others.
        std::vector<std::ptrdiff_t> covered;
        covered.reserve(sets.size());
        for (const rules::MatchSet& set : sets)
            covered.push_back(
                std::ranges::count_if(sets, [&](const auto& other) { return set.covers(other); }));
        std::ranges::stable_sort(
            sets, {}, [&](const auto& set) { return covered[set.rule - random.config().rules->data()]; });
        const std::span<const rules::MatchSet> all{sets};
        for (const auto wide : {all, all.subspan(all.size() / 2)}) {
            const std::vector<const rules::MatchSet*> found = rules::find_first_covering(wide, all);
            for (std::size_t i = 0; i < all.size(); ++i) {
                const auto first =
                    std::ranges::find_if(wide, [&](const auto& each) { return each.covers(all[i]); });
                ASSERT_EQ(found[i], first == wide.end() ? nullptr : &*first) << seed << ' ' << i;
                by_another += found[i] != nullptr && found[i] != &all[i];
            }
        }
    }
    EXPECT_GT(by_another, 1000);
}

TEST(LostFragments, AreFoundUnlessARuleTakesThem) {
    const auto loses = [](const std::string& text) {
        return rules::find_rule_that_loses_fragments(firewall(text)) != nullptr;
    };
    EXPECT_TRUE(loses("default_action: drop\nrules: [{proto: udp, dport: 53}]"));
    EXPECT_TRUE(
        loses("default_action: reject\nrules: [{proto: udp, dport: 53}, {proto: tcp}, {fragment: false}]"));
    EXPECT_FALSE(loses("rules: [{proto: udp, dport: 53}]"));
    EXPECT_FALSE(loses("default_action: drop\nrules: [{dport: 53, action: drop}]"));
    EXPECT_FALSE(loses("default_action: drop\nrules: [{proto: udp, dport: 53, dscp: 1}, {proto: udp}]"));
    EXPECT_FALSE(loses("default_action: drop\nrules: [{dport: 53}, {fragment: true, action: drop}]"));
}

TEST(HiddenRules, PayloadRuleHidesOnlyItsOwnPattern) {
    EXPECT_FALSE(hides({.payload = "a"}, {}));
    EXPECT_FALSE(hides({.payload = "a"}, {.payload = "b"}));
    EXPECT_TRUE(hides({.payload = "a"}, {.payload = "a"}));
    EXPECT_TRUE(hides({}, {.payload = "a"}));
}

TEST(HiddenRules, AgreeWithComparingAllPairsAndNeverMatchAKey) {
    std::size_t found = 0;
    for (unsigned seed = 0; seed < 10; ++seed) {
        RandomConfig random(seed, {.rules = 60});
        const std::vector<config::Rule>& rules = *random.config().rules;
        std::vector<rules::HiddenRule> expected;
        for (const config::Rule& rule : rules) {
            const auto* by =
                std::find_if(rules.data(), &rule, [&](const auto& each) { return hides(each, rule); });
            if (by != &rule) expected.push_back({&rule, by});
        }
        EXPECT_EQ(rules::find_hidden_rules(rules), expected) << seed;
        found += expected.size();
        for (int i = 0; i < 1000; ++i) {
            const packet::FlowKey key = random.key();
            for (const auto& [rule, by] : expected)
                ASSERT_LE(LinearOracle::matches(rule->match, key), LinearOracle::matches(by->match, key))
                    << describe(key);
        }
    }
    EXPECT_GT(found, 20U);
}

}  // namespace
}  // namespace sluice::test
