#include "samples.hpp"
#include "sluice/config/limits.hpp"

namespace sluice::config {
namespace {

using testing::Field;

Config load_table(const std::string& table, const std::string& keys = "") {
    return parse_config(two_ports + "routes: [{file: t" + keys + "}]", {{"t", table}});
}

TEST(RouteFile, ALinesOwnNextHopBeatsTheEntrys) {
    EXPECT_THAT(
        describe_routes(load_table("10.0.0.0/8\n11.0.0.1\tVIA 198.18.0.2 # own\n12.0.0.0/8 dev lan\ndefault",
                                   ", via: 198.18.1.2")),
        ElementsAre("10.0.0.0/8 via 198.18.1.2@wan", "11.0.0.1/32 via 198.18.0.2@lan", "12.0.0.0/8 dev lan",
                    "0.0.0.0/0 via 198.18.1.2@wan"));
    EXPECT_THAT(describe_routes(load_table("10.0.0.0/8", ", blackhole: true")),
                ElementsAre("10.0.0.0/8 blackhole"));
}

TEST(RouteFile, ALinesOwnMetricBeatsTheEntrys) {
    const Config config =
        load_table("10.0.0.0/8 metric 0\n11.0.0.0/8\n12.0.0.0/8 metric 4294967295", ", dev: lan, metric: 7");
    EXPECT_THAT(config.routes.at(0)->routes, ElementsAre(Field(&Route::metric, 0), Field(&Route::metric, 7),
                                                         Field(&Route::metric, 4294967295)));
}

TEST(Routes, OnePrefixMayHaveARouteForEachMetric) {
    const Config config = parse_config(
        two_ports + "routes: [{prefix: ::/0, dev: lan, metric: 5}, {prefix: ::/0, dev: wan}]", {});
    EXPECT_THAT(config.routes.at(0)->routes, ElementsAre(Field(&Route::metric, 5), Field(&Route::metric, 0)));
    EXPECT_THAT(config.notices, IsEmpty());
}

TEST(RouteFile, OutputOfIpRoute) {
    const Config config = load_table(
        "default via 198.18.0.2 dev eth0 proto dhcp src 198.18.0.1 metric 600 \n"
        "default via 198.18.1.2 dev enp3s0 proto static metric 100 \n"
        "10.0.0.0/8 proto bird \n"
        "\tnexthop via 198.18.0.2 dev eth0 weight 1 \n"
        "\tnexthop via 198.18.1.2 dev wan weight 1 linkdown \n"
        "10.1.0.0/16 via inet6 fe80::1 dev eth0 mtu lock 1400 \n"
        "10.2.0.0/16 nhid 7 via 192.0.2.1 dev eth0 onlink \n"
        "blackhole 10.3.0.0/16 \n"
        "prohibit 10.4.0.0/16 \n"
        "10.5.0.0/16 dev eth0 scope link \n"
        "198.18.1.0/24 dev enp3s0 proto kernel scope link src 198.18.1.1 \n");
    EXPECT_THAT(
        describe_routes(config),
        ElementsAre("10.0.0.0/8 via 198.18.0.2@lan via 198.18.1.2@wan", "10.1.0.0/16 via fe80::1@lan",
                    "10.2.0.0/16 via 192.0.2.1@lan", "10.3.0.0/16 blackhole", "10.4.0.0/16 blackhole",
                    "10.5.0.0/16 dev lan", "0.0.0.0/0 via 198.18.1.2@wan", "0.0.0.0/0 via 198.18.0.2@lan"));
    EXPECT_THAT(config.notices, IsEmpty());
}

TEST(RouteFile, OutputOfIp6Route) {
    const Config config = load_table(
        "::1 dev lo proto kernel metric 256 pref medium\n"
        "fe80::/64 dev eth0 proto kernel metric 256 pref medium\n"
        "unreachable 2001:db8:9::/48 dev lo metric 1024 error -113 pref medium\n"
        "default via fe80::1 dev eth0 proto ra metric 1024 expires 1797sec hoplimit 64 pref medium\n"
        "default dev wan metric 2048 pref medium\n");
    EXPECT_THAT(describe_routes(config),
                ElementsAre("2001:db8:9::/48 blackhole", "::/0 via fe80::1@lan", "::/0 dev wan"));
    EXPECT_THAT(config.notices, IsEmpty());
}

TEST(RouteFile, RoutesOnForeignDevicesFollowTheEntryOrAreSkipped) {
    const std::string table = "172.17.0.0/16 dev docker0 linkdown\n::/0 via fe80::1 dev eth7\n";
    const Config skipped = load_table(table);
    EXPECT_THAT(describe_routes(skipped), IsEmpty());
    EXPECT_THAT(skipped.notices.at(0),
                AllOf(StartsWith("t:1:19: skipped"), HasSubstr("docker0"), HasSubstr("1 more")));
    EXPECT_THAT(describe_routes(load_table(table, ", via: 198.18.1.2")),
                ElementsAre("172.17.0.0/16 via 198.18.1.2@wan", "::/0 via 198.18.1.2@wan"));
    EXPECT_THAT(describe_routes(load_table(table, ", dev: wan")),
                ElementsAre("172.17.0.0/16 dev wan", "::/0 via fe80::1@wan"));
}

TEST(RouteFile, KindsOfRouteThatSluiceLacksAreSkippedWithANotice) {
    for (const std::string line :
         {"local 10.0.0.1 dev eth0 table local", "throw 10.0.0.0/8", "10.0.0.0/8 via 198.18.0.2 table 7",
          "::/0 from 2001:db8::/48 via 2001:db8::2", "10.0.0.0/8 tos 0x10 via 198.18.0.2",
          "10.0.0.0/8 encap mpls 100 via 198.18.0.2"}) {
        const Config config = load_table(line + "\n11.0.0.0/8 table main", ", dev: lan");
        EXPECT_THAT(describe_routes(config), ElementsAre("11.0.0.0/8 dev lan")) << line;
        EXPECT_THAT(config.notices, ElementsAre(StartsWith("t:1:1: skipped"))) << line;
    }
}

TEST(RouteFile, MistakesNameTheirPlace) {
    const std::pair<const char*, const char*> cases[] = {
        {"10.0.0.0/8", "t:1:1: this route has no next hop"},
        {"10.0.0.1/8 via 198.18.0.2", "t:1:1: '10.0.0.1/8' has host bits"},
        {"10.0.0.0/8 via 192.0.2.1", "t:1:16: 192.0.2.1 is on no interface's subnet"},
        {"::/0 via fe80::1", "t:1:10: fe80::1 is link-local"},
        {"10.0.0.0/8 via", "t:1:15: the line ends"},
        {"10.0.0.0/8 198.18.0.2", "t:1:12: write 'via'"},
        {"10.0.0.0/8 vai 198.18.0.2", "t:1:12: unknown word of a route 'vai'; did you mean 'via'?"},
        {"nexthop via 198.18.0.2", "t:1:1: this 'nexthop'"}};
    for (const auto& mistake : cases)
        EXPECT_THAT(refusal_of([&] { load_table(mistake.first); }), StartsWith(mistake.second));
}

TEST(RouteFile, TheDeviceOfAnOnlinkGatewayBeatsItsSubnet) {
    EXPECT_THAT(describe_routes(load_table("default via 198.18.1.254 dev eth0 onlink")),
                ElementsAre("0.0.0.0/0 via 198.18.1.254@lan"));
    EXPECT_THAT(describe_routes(parse_config(
                    two_ports + "routes: [{prefix: default, via: 198.18.1.254, dev: lan, onlink: true}]\n"
                                "neighbors: [{address: 198.18.1.254, dev: lan, mac: 02:00:00:00:00:07}]")),
                ElementsAre("0.0.0.0/0 via 198.18.1.254@lan"));
    // Linux refuses both of these too.
    EXPECT_THAT(refusal_of([] { load_table("default via 198.18.1.254 dev eth0"); }),
                AllOf(StartsWith("t:1:13: 198.18.1.254 is on the subnet of 'wan'"), HasSubstr("onlink")));
    EXPECT_THAT(refusal_of([] { load_table("default via 192.0.2.1 dev eth0"); }),
                HasSubstr("'192.0.2.1 dev eth0'"));
}

TEST(RouteFile, AGatewayMayLieInALinkRouteBeforeOrAfterIt) {
    const FileContents files{{"gateway", "default via 192.0.2.1 dev eth0"},
                             {"link", "192.0.2.1 dev eth0 scope link"},
                             {"both", "default via 192.0.2.1 dev eth0\n192.0.2.1 dev eth0 scope link"},
                             {"reversed", "192.0.2.0/24 dev eth0\ndefault via 192.0.2.1"},
                             {"foreign", "default via 192.0.2.1 dev ens3\n192.0.2.1 dev ens3 scope link"},
                             {"show-dev", "default via 192.0.2.1\n192.0.2.1 scope link"}};
    for (const std::string routes :
         {"{file: both}", "{file: reversed}", "{file: link}, {file: gateway}", "{file: foreign, dev: lan}",
          "{file: show-dev, dev: lan}", "{file: gateway}, {prefix: 192.0.2.1, dev: lan}",
          "{prefix: default, via: 192.0.2.1}, {file: link}",
          "{prefix: default, via: 192.0.2.1}, {prefix: 192.0.2.0/30, dev: lan}"}) {
        EXPECT_THAT(describe_routes(parse_config(two_ports + "routes: [" + routes + "]", files)),
                    testing::Contains("0.0.0.0/0 via 192.0.2.1@lan"))
            << routes;
    }
    EXPECT_THAT(describe_routes(load_table("default via 198.18.1.9\n198.18.1.9 dev eth0")),
                testing::Contains("0.0.0.0/0 via 198.18.1.9@lan"));
}

TEST(RouteFile, NexthopObjectsStandForTheirPaths) {
    const std::string routes = "10.0.0.0/8 nhid 3\ndefault nhid 2\n11.0.0.0/8 nhid 4\n";
    const std::string objects =
        "id 1 via 198.18.0.7 dev eth0 scope link\nid 2 via fe80::7 dev wan scope link\nid 3 group 1/2\nid 4 "
        "blackhole\n";
    EXPECT_THAT(describe_routes(load_table(routes + objects)),
                ElementsAre("10.0.0.0/8 via 198.18.0.7@lan via fe80::7@wan", "0.0.0.0/0 via fe80::7@wan",
                            "11.0.0.0/8 blackhole"));
    EXPECT_THAT(refusal_of([&] { load_table(routes); }),
                AllOf(StartsWith("t:1:1: nexthop 3"), HasSubstr("`ip nexthop`")));
}

TEST(RouteFile, TheStatsOfANexthopGroupAreSkipped) {
    for (const std::string line_break : {"\n", "\\"}) {  // The second is that of `ip -o`.
        const std::string group = "id 3 group 1/2 hw_stats off used off " + line_break +
                                  "  stats:" + line_break + "    id 1 packets 7 packets_hw 0" + line_break +
                                  "    id 2 packets 0";
        const std::string table = "10.0.0.0/8 nhid 3\n\tnh_info " + group + line_break +
                                  "\tnexthop via 198.18.0.7 dev lan\n11.0.0.0/8 nhid 3\n" + group +
                                  "\nid 1 via 198.18.0.7 dev lan\nid 2 via 198.18.1.7 dev wan\n";
        EXPECT_THAT(
            describe_routes(load_table(table)),
            ElementsAre("10.0.0.0/8 via 198.18.0.7@lan", "11.0.0.0/8 via 198.18.0.7@lan via 198.18.1.7@wan"));
    }
    EXPECT_THAT(refusal_of([] { load_table("id 1 packets 7"); }), HasSubstr("has no route above it"));
}

TEST(RouteFile, ACommentNeedsNoSpaceBeforeIt) {
    for (const std::string comment : {";note", "; SBL1, SBL2", ";1.2.3.4 is gone", "#a,b", "//a,b"}) {
        EXPECT_THAT(describe_routes(load_table("192.0.2.0/24" + comment, ", dev: lan")),
                    ElementsAre("192.0.2.0/24 dev lan"));
    }
}

TEST(RouteFile, MistakesInJsonNameTheirPlace) {
    const std::pair<const char*, const char*> cases[] = {
        {"[\n {\"dst\": \"10.0.0.1/8\"}]", "t:2:2: '10.0.0.1/8' has host bits"},
        {R"([{"dst":"default","dev":"eth0"},)", "t:1:33: the JSON ends"},
        {R"([{"dst":"default","de)", "t:1:21: the JSON is malformed or cut short"},
        {R"([{"dst":["default"]}])", "t:1:2: this JSON is not what `ip -j route` prints"},
        {R"(["10.0.0.0/8"])", "t:1:2: this JSON is not"},
        {R"({"10.0.0.0/8":[{"prefix":"10.0.0.0/8"}]})", "t:1:1: this JSON is not"}};
    for (const auto& mistake : cases)
        EXPECT_THAT(refusal_of([&] { load_table(mistake.first); }), StartsWith(mistake.second));
}

TEST(RouteFile, AnotherToolsFormatIsNamed) {
    using namespace std::string_literals;
    const std::pair<std::string, const char*> cases[] = {
        {"BIRD 2.0.12 ready.\nTable master4:\n", "BIRD"},
        {"10.0.0.0/8           unicast [static1 10:01:02.345] * (200)\n\tvia 198.18.0.2 on eth0\n", "BIRD"},
        {"10.0.0.0/8         via 198.18.0.2 on eth0 [bgp1 2023-12-01] * (100)\n", "BIRD"},
        {"route 10.0.0.0/8 via 198.18.0.2;\n", "BIRD"},
        {"Kernel IP routing table\nDestination     Gateway         Genmask\n", "netstat"},
        {"0.0.0.0         198.18.0.2      0.0.0.0         UG    0      0        0 eth0\n", "netstat"},
        {"2001:db8::/64                  [::]                       U    256 1     0 eth0\n", "netstat"},
        {"Iface\tDestination\tGateway \tFlags\n", "/proc/net"},
        {"Codes: K - kernel route, C - connected, S - static\n", "FRR"},
        {"S>* 0.0.0.0/0 [1/0] via 198.18.0.2, eth0, weight 1, 00:00:07\n", "FRR"},
        {"!\nip route 10.0.0.0 255.0.0.0 198.18.0.2\n", "Cisco"},
        {"ip route add 10.0.0.0/8 via 198.18.0.2\n", "script"},
        {"prefix,next hop\n10.0.0.0/8,198.18.0.2\n", "CSV"},
        {"10.0.0.0/8, 198.18.0.2\n", "CSV"},
        {"\"10.0.0.0/8\",\"198.18.0.2\"\n", "CSV"},
        {"10.0.0.0/8;198.18.0.2\n", "CSV"},
        {"TABLE_DUMP2|1701388800|B|198.18.0.2|64496|10.0.0.0/8|64496\n", "bgpdump"},
        {"\x65\x69\x22\x00\x00\x0d\x00\x01\x00\x00\x00\x08\xc6\x12\x00\x01\0\0\0\0"s, "MRT"},
        {"\x24\x12\x31\x45\x44\0\0\0"s, "ip route save"},
        {"- {prefix: 10.0.0.0/8, via: 198.18.0.2}\n", "YAML"},
        {"10.0.0.0/8 via 198.18.0.2,198.18.0.3\n", "has a comma"}};
    for (const auto& each : cases) {
        EXPECT_THAT(refusal_of([&] { load_table(each.first, ", dev: lan"); }),
                    AllOf(HasSubstr(each.second), testing::Not(HasSubstr("[a, b]"))))
            << each.first;
    }
}

TEST(RouteFile, NextHopsAreBoundedAcrossFiles) {
    const auto table = [](const std::string& subnet) {
        return joined(limits::next_hops / 2 + 1, [&](std::size_t i) {
            return "::/0 via " + subnet + std::to_string(i / 1000 + 1) + ':' + std::to_string(i % 1000) +
                   '\n';
        });
    };
    EXPECT_THAT(refusal(two_ports + "routes: [{file: a}, {file: b}]",
                        {{"a", table("2001:db8::")}, {"b", table("2001:db8:1::")}}),
                StartsWith("b: more than the limit of 30000 distinct next hops"));
}

}  // namespace
}  // namespace sluice::config
