#include "sluice/stats/report.hpp"

#include <gmock/gmock.h>

#include "sluice/config/loader.hpp"
#include "sluice/control/config_diff.hpp"
#include "sluice/stats/format.hpp"
#include "sluice/stats/history.hpp"

namespace sluice::control {
namespace {

using counters::Totals;
using testing::ElementsAre;
using testing::HasSubstr;
using testing::IsEmpty;
using testing::Not;

constexpr std::string_view one_port =
    "interfaces: [{name: lan, device: net_null0, addresses: [198.18.0.1/24]}]\n";

config::Config with_one_port(std::string_view rest) {
    std::string rule_file;
    for (int port = 1; port <= 50; ++port) {
        rule_file += "@0.0.0.0/0 0.0.0.0/0 0 : 65535 " + std::to_string(port) + " : 80 0x06/0xFF\n";
    }
    return config::parse_config(std::string{one_port}.append(rest), {{"many", rule_file}});
}

Totals idle_totals(config::Config config) {
    Totals totals{.config = std::make_shared<config::Config>(std::move(config))};
    totals.rules.resize(totals.config->rules->size());
    totals.workers.resize(1);
    totals.ports.resize(1);
    return totals;
}

TEST(Report, AnIdleRouterHasNumbersEverywhere) {
    const stats::Report report{.totals =
                                   idle_totals(with_one_port("cache: {policy: sp, compare: [lru, sp]}"))};
    EXPECT_THAT(stats::to_json(report),
                AllOf(HasSubstr(R"("packets":{"received":0,"forwarded":0,"local":0,"dropped":0})"),
                      HasSubstr(R"("policies":{"sp":{"hit_rate":0.0,"lookups":0},"lru":{)"),
                      HasSubstr(R"("shutdown":0})"), HasSubstr(R"("rules":{})"),
                      Not(HasSubstr("rate\":null")), Not(HasSubstr("packet\":null"))));
    for (const std::string& text :
         {stats::to_text(report), stats::to_metrics(report), stats::top_screen(report, report.totals, 24)}) {
        EXPECT_THAT(text, Not(testing::ContainsRegex("[Nn]a[Nn]|[Ii]nf\\b")));
    }
}

TEST(Report, ANameThatIsNotTextHarmsNoOutput) {
    config::Config config = with_one_port("");
    config.rules = std::make_shared<std::vector<config::Rule>>(1, config::Rule{.name = "a\xff\x1b[2Jb"});
    stats::Report report{.totals = idle_totals(config)};
    report.totals.rules[0].packets = 1;
    for (const std::string& text : {stats::to_json(report), stats::to_text(report), stats::to_metrics(report),
                                    stats::top_screen(report, report.totals, 24)}) {
        EXPECT_THAT(text, HasSubstr("[2Jb"));
        EXPECT_EQ(text.find_first_of("\xff\x1b"), std::string::npos);
    }
}

TEST(Report, TheConfigsOwnRulesComeBeforeTheBusiestOfAFile) {
    Totals totals = idle_totals(with_one_port("rules: [{file: many}, {name: last, proto: udp}]"));
    totals.rules[7].packets = 5;
    totals.rules[30].packets = 9;
    EXPECT_THAT(stats::reported_rules(totals, 0), IsEmpty());
    EXPECT_THAT(stats::reported_rules(totals, 2), ElementsAre(30, 50));
    EXPECT_THAT(stats::reported_rules(totals, 4), ElementsAre(0, 7, 30, 50));
    EXPECT_EQ(stats::reported_rules(totals, stats::every_rule).size(), 51);
    EXPECT_THAT(stats::busiest_rules(totals.rules, 10), ElementsAre(30, 7));
}

TEST(Text, NumbersKeepTheirWidth) {
    EXPECT_EQ(grouped(999), "999");
    EXPECT_EQ(grouped(1'234'567), "1,234,567");
    EXPECT_THAT((std::array{stats::scaled(0), stats::scaled(999.4), stats::scaled(999.6),
                            stats::scaled(99'960), stats::scaled(14.88e6)}),
                ElementsAre("0", "999", "1.00k", "100k", "14.9M"));
}

TEST(TopScreen, BeginsWithWhatMattersMostAtAnyHeightAndLosesNoLine) {
    const Totals before = [] {
        Totals totals = idle_totals(with_one_port("rules: [{file: many}]\ncache: {compare: [lru, sp, hpc]}"));
        for (counters::Traffic& rule : totals.rules) rule.packets = 1000;
        totals.rules[9].packets = 1;
        return totals;
    }();
    stats::Report report{.totals = before};
    report.totals.seconds = 2;
    report.totals.rules[9].packets = 501;
    report.totals.connections = {.open = 1234, .max = 1'000'000};
    for (std::size_t rows = 9; rows < 80; ++rows) {
        const std::string screen = stats::top_screen(report, before, rows);
        std::size_t end = 0;
        for (std::size_t row = 0; row < rows && end < screen.size(); ++row) end = screen.find('\n', end) + 1;
        EXPECT_THAT(screen.substr(0, end), AllOf(HasSubstr("1,234 open of 1,000,000"), HasSubstr("  lan\n"),
                                                 HasSubstr("REASON\n"), HasSubstr("  many:10\n")));
        for (const config::Rule& rule : *before.config->rules)
            EXPECT_THAT(screen, HasSubstr(rule.name + '\n'));
        EXPECT_THAT(screen, AllOf(HasSubstr("in force"), Not(HasSubstr("connections.max")),
                                  Not(HasSubstr("EVENTS"))));
    }
    EXPECT_THAT(stats::top_screen(report, before, 23), testing::ContainsRegex("RULE\n +250 +501  many:10\n"));
}

class HistoryTest : public testing::Test {
protected:
    void pass_a_second(std::uint64_t hits, std::uint64_t misses) {
        now.seconds += 1;
        now.all.hits += hits;
        now.all.misses += misses;
        now.policies["lru"] = {now.all.lookups(), static_cast<double>(now.all.hits)};
        history.record(now);
    }
    double hit_rate() { return history.hit_rates(now).at("lru"); }

    Totals now =
        idle_totals(with_one_port("cache: {policy: lru}\nrules: [{name: a, proto: tcp}, {name: b}]"));
    stats::History history;
};

TEST_F(HistoryTest, HitRatesFollowRecentTrafficAndOutlastAPause) {
    EXPECT_EQ(hit_rate(), 0);
    for (int second = 0; second < 100; ++second) pass_a_second(900, 100);
    EXPECT_DOUBLE_EQ(hit_rate(), 0.9);
    for (std::size_t second = 0; second < stats::History::hit_rate_periods; ++second) pass_a_second(1, 3);
    EXPECT_DOUBLE_EQ(hit_rate(), 0.25);
    for (int second = 0; second < 100; ++second) pass_a_second(0, 0);
    EXPECT_DOUBLE_EQ(hit_rate(), 0.25);
}

TEST_F(HistoryTest, ANewCacheStartsAfresh) {
    for (int second = 0; second < 10; ++second) pass_a_second(900, 100);
    now.config = std::make_shared<config::Config>(with_one_port("cache: {policy: lru, entries: 16}"));
    now.rules.clear();
    pass_a_second(100, 900);
    EXPECT_DOUBLE_EQ(hit_rate(), 0.1);
}

TEST_F(HistoryTest, TheBaselineFollowsRulesByName) {
    now.rules = {{.packets = 3}, {.packets = 4}};
    pass_a_second(0, 0);
    Totals later = idle_totals(with_one_port("rules: [{name: new, proto: udp}, {name: a}]"));
    later.seconds = 2;
    const Totals baseline = history.baseline(later);
    EXPECT_EQ(baseline.rules.at(0).packets, 0);
    EXPECT_EQ(baseline.rules.at(1).packets, 3);
}

ConfigDiff change_between(std::string_view old, std::string_view next) {
    return ConfigDiff::between(with_one_port(old), with_one_port(next));
}

TEST(ConfigDiff, MovedLinesAreNone) {
    const std::string text =
        "rules: [{name: a, proto: tcp}]\nroutes: [{prefix: 0.0.0.0/0, via: 198.18.0.2}]\n";
    const ConfigDiff change = change_between(text, "# a comment\n\n" + text);
    EXPECT_THAT(change.live, IsEmpty());
    EXPECT_THAT(change.needs_restart, IsEmpty());
}

TEST(ConfigDiff, NamesEachSettingWithItsOldAndNewValue) {
    const ConfigDiff change =
        change_between("cache: {policy: lru}",
                       "cache: {policy: sp, entries: 64, hash: xor, compare: [lru, hpc]}\n"
                       "stats: {interval: 2s, listen: '[::1]:9464'}\nlcores: {workers: [0, 0]}");
    EXPECT_THAT(change.live, ElementsAre("cache.policy: lru -> sp", "cache.size: 8192 bytes -> 64 entries",
                                         "cache.hash: auto -> xor", "cache.compare: [] -> [lru, hpc]",
                                         "stats.interval: 1000ms -> 2000ms"));
    EXPECT_THAT(change.needs_restart,
                ElementsAre("lcores.workers: [] -> [0, 0]", "stats.listen: unset -> [::1]:9464"));
}

TEST(ConfigDiff, TellsWhatBecameOfRulesRoutesAndNeighbors) {
    EXPECT_THAT(
        change_between("rules: [{name: a, proto: tcp}, {name: b, proto: udp}, {name: c}]\n"
                       "routes: [{prefix: 0.0.0.0/0, via: 198.18.0.2}]",
                       "rules: [{name: b, proto: udp, dscp: 1}, {name: a, proto: tcp}, {file: many}]\n"
                       "routes: [{prefix: 0.0.0.0/0, via: 198.18.0.3}]\n"
                       "neighbors: [{address: 198.18.0.2, mac: '02:00:00:00:00:02'}]")
            .live,
        ElementsAre("rules: 50 added ('many:1', 'many:2', 'many:3', 'many:4', 'many:5', ...)",
                    "rules: 1 changed ('b')", "rules: 1 removed ('c')", "rules: reordered",
                    "routes: changed (1 before, 1 now)", "neighbors: changed (0 before, 1 now)"));
}

TEST(ConfigDiff, NamesTheNatEntryThatChanged) {
    const auto entries = [](const std::string& masqueraded, const std::string& server) {
        std::string text = "nat:\n- {name: web, proto: tcp, dnat: 198.18.0." + server + "}\n";
        for (const char last : masqueraded)
            text += std::string{"- {snat: masquerade, src: 198.18.0."} + last + "}\n";
        return text;
    };
    const auto changes = [&](const std::string& next) {
        return change_between(entries("234", "7"), next).live;
    };
    EXPECT_THAT(changes("\n" + entries("234", "7")), IsEmpty());
    EXPECT_THAT(changes(entries("234", "8")), ElementsAre("nat: 1 changed ('web' at line 3)"));
    EXPECT_THAT(changes(entries("254", "7")), ElementsAre("nat: 1 changed ('snat masquerade' at line 5)"));
    EXPECT_THAT(changes(entries("34", "7")), ElementsAre("nat: 1 removed ('snat masquerade' at line 4)"));
    EXPECT_THAT(changes(entries("2534", "7")), ElementsAre("nat: 1 added ('snat masquerade' at line 5)"));
}

TEST(ConfigDiff, OfAnInterfaceOnlyTheAddressesAreLive) {
    const ConfigDiff change = ConfigDiff::between(
        with_one_port(""), config::parse_config("interfaces: [{name: lan, device: net_null1, mtu: 1400},"
                                                " {name: guests, parent: lan, vlan: 2}]"));
    EXPECT_THAT(change.live,
                ElementsAre("interfaces.lan.addresses: [198.18.0.1/24] -> []",
                            "interfaces.lan.mtu: 1500 -> 1400", "interfaces: VLAN 'guests' added"));
    EXPECT_THAT(change.needs_restart, ElementsAre("interfaces.lan.device: net_null0 -> net_null1"));
}

}  // namespace
}  // namespace sluice::control
