#include <map>

#include <gtest/gtest.h>

#include "configs.hpp"
#include "sluice/route/prefix_table.hpp"

namespace sluice::test {
namespace {

using classify::RuleId;
using config::Action;
using packet::Fate;

Fate fate_of(const classify::Tables& tables, std::string_view src, std::string_view dst) {
    return verdict_of(tables, tcp_key(src, dst)).fate;
}

TEST(Tables, WithoutRulesTheDefaultActionHolds) {
    config::Config config = small_router();
    EXPECT_EQ(fate_of(*compile(config), "10.0.0.1", "10.0.0.2"), Fate::forward);
    config.default_action = Action::drop;
    EXPECT_EQ(fate_of(*compile(config), "10.0.0.1", "10.0.0.2"), Fate::default_action);
    EXPECT_EQ(fate_of(*compile({}), "10.0.0.1", "10.0.0.2"), Fate::no_route);
}

TEST(Tables, FirstRuleWinsEvenOverANarrowerOne) {
    const auto tables =
        compile(small_router({{.match = {.dst = {net("10.0.0.0/8")}}, .dscp = config::Dscp{46}},
                              {.match = {.dst = {net("10.0.0.2")}}, .action = Action::drop}}));
    const classify::Verdict verdict = verdict_of(*tables, tcp_key("10.0.0.1", "10.0.0.2"));
    EXPECT_EQ(verdict.rule, RuleId{1});
    EXPECT_EQ(verdict.dscp, 46);
}

TEST(Tables, PortZeroIsNotTheLackOfPorts) {
    const auto tables =
        compile(small_router({{.match = {.dport = {{0, 1023}}}}, {.match = {.fragment = true}}}));
    packet::FlowKey key = tcp_key("10.0.0.1", "10.0.0.2", 0, 0);
    EXPECT_EQ(verdict_of(*tables, key).rule, RuleId{1});
    key.flags = packet::FlowKey::later_fragment;
    EXPECT_EQ(verdict_of(*tables, key).rule, RuleId{2});
    key = packet::FlowKey::of(key.src(), key.dst(), packet::Protocol::icmp);
    EXPECT_EQ(verdict_of(*tables, key).rule, RuleId::none);
}

TEST(Tables, OwnAddressesYieldOnlyToADropRule) {
    config::Config config = small_router({{.match = {.dport = {{23, 23}}}, .action = Action::drop}});
    config.default_action = Action::drop;
    const auto tables = compile(config);
    EXPECT_EQ(fate_of(*tables, "0.0.0.0", "198.18.1.1"), Fate::local);
    EXPECT_EQ(verdict_of(*tables, tcp_key("10.0.0.1", "198.18.1.1", 23)).fate, Fate::rule);
    packet::FlowKey key = tcp_key("fe80::9", "fe80::1");
    EXPECT_EQ(verdict_of(*tables, key).fate, Fate::local);
    key.in = packet::InterfaceId{1};
    EXPECT_EQ(verdict_of(*tables, key).fate, Fate::martian_source);
}

TEST(Tables, MartiansAreDroppedWithTheirRuleReported) {
    const auto tables = compile(with_route(small_router({{}}), "224.0.0.0/24", {{gateway(1, "198.18.1.2")}}));
    for (const char* src : {"0.1.2.3", "127.0.0.1", "239.1.1.1", "255.255.255.255"})
        EXPECT_EQ(fate_of(*tables, src, "10.0.0.1"), Fate::martian_source) << src;
    for (const char* dst : {"127.0.0.1", "169.254.0.9", "224.0.0.5", "255.255.255.255", "198.18.1.255"})
        EXPECT_EQ(fate_of(*tables, "10.0.0.1", dst), Fate::martian_destination) << dst;
    EXPECT_EQ(verdict_of(*tables, tcp_key("::1", "2001:db8:9::1")).rule, RuleId{1});
    EXPECT_EQ(fate_of(*tables, "240.0.0.1", "255.255.255.254"), Fate::forward);
    EXPECT_EQ(fate_of(*tables, "10.0.0.1", "198.18.2.1"), Fate::forward) << "a /31 has no broadcast address";
}

TEST(Tables, EqualCostPathsShareFlowsAndALostOneMovesOnlyItsOwn) {
    const auto tables =
        compile(with_route(small_router(), "10.0.0.0/8",
                           {{gateway(0, "198.18.0.2"), gateway(1, "198.18.1.2"), gateway(2, "198.18.2.1")}}));
    const auto degraded = tables->with_outages({{packet::InterfaceId{1}}});
    const auto link = [](const classify::Tables& of, const packet::FlowKey& key) {
        return static_cast<int>(of.next_hops()[static_cast<std::size_t>(verdict_of(of, key).hop)].interface);
    };
    std::map<std::pair<int, int>, int> moves;
    for (unsigned port = 0; port < 48000; ++port) {
        const packet::FlowKey key = tcp_key("192.0.2.1", "10.0.0.1", 80, port);
        // These are the flows that one of eight queues would get.
        if (static_cast<unsigned>(packet::crc32c(key)) % 8 == 0)
            ++moves[{link(*tables, key), link(*degraded, key)}];
    }
    const std::map<std::pair<int, int>, int> expected{
        {{0, 0}, 2000}, {{1, 0}, 1000}, {{1, 2}, 1000}, {{2, 2}, 2000}};
    EXPECT_EQ(moves.size(), expected.size());
    for (const auto& [move, flows] : expected) EXPECT_NEAR(moves[move], flows, 150);
    EXPECT_EQ(fate_of(*degraded, "10.0.0.1", "192.0.2.1"), Fate::link_down);
    EXPECT_EQ(fate_of(*degraded->with_outages({}), "10.0.0.1", "192.0.2.1"), Fate::forward);
}

TEST(Tables, TheNextMetricTakesOverWhileARoutesLinksAreDown) {
    config::Config config = small_router();
    config.routes = {std::make_shared<config::RouteList>(config::RouteList{
        .targets = {{}, {{gateway(2, "198.18.2.1")}}, {{gateway(1, "198.18.1.2")}}},
        .routes = {
            {net("10.0.0.0/8"), 0, 1, 30}, {net("10.0.0.0/8"), 1, 2, 20}, {net("10.0.0.0/8"), 2, 3, 10}}})};
    const auto tables = compile(config);
    const auto link_with = [&](std::vector<packet::InterfaceId> down) {
        const classify::Verdict verdict =
            verdict_of(*tables->with_outages({std::move(down)}), tcp_key("192.0.2.1", "10.0.0.1"));
        EXPECT_EQ(verdict.fate, Fate::forward);
        return static_cast<int>(tables->next_hops()[static_cast<std::size_t>(verdict.hop)].interface);
    };
    const packet::InterfaceId one{1}, two{2};
    EXPECT_EQ(link_with({}), 1);
    EXPECT_EQ(link_with({two}), 1);
    EXPECT_EQ(link_with({one}), 2);
    EXPECT_EQ(fate_of(*tables->with_outages({{one, two}}), "192.0.2.1", "10.0.0.1"), Fate::blackhole);
}

TEST(PrefixTable, ShortPrefixAfterOnesAtTheEndsOfTheSpaceOverwritesNothing) {
    const struct {
        std::vector<const char*> prefixes, addresses;
        const char* filler;
    } families[] = {
        {{"10.0.0.0/8", "224.0.0.0/4", "240.0.0.0/4", "255.255.255.255", "0.0.0.0/32", "128.0.0.0/1",
          "0.0.0.0/0"},
         {"10.1.1.1", "225.0.0.1", "255.255.255.254", "255.255.255.255", "0.0.0.0", "128.0.0.0", "0.0.0.1"},
         "20.0.0.1"},
        {{"a00::/8", "e000::/4", "f000::/4", "ffff:ffff:ffff:ffff:ffff:ffff:ffff:ffff", "::/128", "8000::/1",
          "::/0"},
         {"a01::1", "e100::1", "ffff::1", "ffff:ffff:ffff:ffff:ffff:ffff:ffff:ffff", "::", "8000::", "::1"},
         "2000::1"}};
    for (const auto& [prefixes, addresses, filler] : families) {
        std::vector<route::PrefixValue> list;
        list.reserve(prefixes.size() + route::PrefixTable::small_size + 1);
        for (std::uint32_t i = 0; i < prefixes.size(); ++i)
            list.push_back({route::BitPrefix::of(net(prefixes[i])), i + 1});
        // Lone host routes take the most groups, and this many leave no choice but a trie.
        packet::Prefix host = net(filler);
        for (std::uint16_t i = 0; i <= route::PrefixTable::small_size; ++i) {
            packet::store_be16(&host.address.bytes[1], i);
            list.push_back({route::BitPrefix::of(host), 40000});
        }
        const auto table = route::PrefixTable::build(host.address.family, list);
        const auto value_of = [&](const packet::IpAddress& address) {
            const packet::Summary summary{packet::FlowKey::of(address, address, {})};
            std::uint32_t value = 0;
            table->find({&summary, 1}, &value);
            return value;
        };
        for (std::uint32_t i = 0; i < addresses.size(); ++i)
            EXPECT_EQ(value_of(ip(addresses[i])), i + 1) << addresses[i];
        EXPECT_EQ(value_of(host.address), 40000U);
    }
}

}  // namespace
}  // namespace sluice::test
