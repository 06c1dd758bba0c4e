#include "samples.hpp"
#include "sluice/config/values.hpp"

namespace sluice::config {
namespace {

Rule only_rule(const std::string& keys) {
    return parse_config(two_ports + "rules: [{" + keys + "}]").rules->at(0);
}

TEST(FirewallKeys, TakeTheWordsThatPeopleType) {
    EXPECT_EQ(only_rule("action: ACCEPT").action, Action::forward);
    EXPECT_EQ(only_rule("action: permit, proto: ip").match, Match{});
    EXPECT_EQ(only_rule("proto: [tcp, all]").match, Match{});
    const Rule rule = only_rule("action: deny, dport: [SSH, ftp-data, 'ftp-data:ftp'], comment: no way");
    EXPECT_EQ(rule.match, (Match{.dport = {{22, 22}, {20, 20}, {20, 21}}}));
    EXPECT_EQ(rule.name, "drop dport=SSH|ftp-data|ftp-data:ftp");
    EXPECT_EQ(only_rule("not: {ttl: 1}, limit: {rate: 1/s}").name, "forward not ttl=1 limit rate=1/s");
}

TEST(FirewallKeys, FieldsTakeNamesAndRanges) {
    EXPECT_EQ(only_rule("tcp_flags: ['syn/syn,ack', none/all, rst]").match,
              (Match{.tcp_flags = {{2, 18}, {0, 63}, {4, 4}}}));
    EXPECT_EQ(only_rule("match_dscp: cs1-af13, ttl: 1, length: '0:99'").match,
              (Match{.dscp = {{Dscp{8}, Dscp{14}}},
                     .length = {{IpLength{0}, IpLength{99}}},
                     .ttl = {{Ttl{1}, Ttl{1}}}}));
    EXPECT_EQ(only_rule("icmp_type: echo-request").match,
              (Match{.icmp_type = {{IcmpType{8}, IcmpType{8}}, {IcmpType{256 + 128}, IcmpType{256 + 128}}}}));
}

TEST(FirewallKeys, Rates) {
    using enum Rate::Unit;
    EXPECT_EQ(parse_rate("100/s"), (Rate{packets, 100, 5}));
    EXPECT_EQ(parse_rate("30/minute"), (Rate{packets, 0.5, 5}));
    EXPECT_EQ(parse_rate("20kpps"), (Rate{packets, 20'000, 100}));
    for (const char* text : {"50Mbit/s", "50 mbit/second", "50Mbps", "0.05Gbit"})
        EXPECT_EQ(parse_rate(text), (Rate{bytes, 6'250'000, 1'250'000}));
    for (const char* text : {"100", "0/s", "5MB/s", "5MBps", "/s", "5/week", "-1/s"})
        EXPECT_THROW(parse_rate(text), InputError) << text;
    EXPECT_EQ(only_rule("over_limit: {rate: 8Mbit/s, burst: 64KiB}").limit,
              (Limit{{bytes, 1e6, 65536}, true}));
}

TEST(FirewallKeys, ARuleThatCannotDoWhatItSaysIsRefused) {
    const std::pair<const char*, const char*> cases[] = {
        {"rules: [{proto: udp, tcp_flags: syn}]", "only tcp has flags"},
        {"rules: [{tcp_flags: 'syn,ack/syn'}]", "SET/EXAMINED"},
        {"rules: [{tcp_flags: syn/syn,ack}]", "quote a value with commas"},
        {"rules: [{icmp_type: 8, dport: 1}]", "ICMP has no ports"},
        {"rules: [{proto: icmp, icmp_type: packet-too-big}]", "the other IP version"},
        {"rules: [{out: wan, local: true}]", "goes out nowhere"},
        {"rules: [{not: {}}]", "'not' is empty"},
        {"rules: [{not: {dport: 0-65535}}]", "would match none"},
        {"rules: [{src: $nope}]", "unknown set 'nope'"},
        {"sets: {s: [80]}\nrules: [{dst: $s}]", "a set of ports"},
        {"sets: {s: [80, 10.0.0.1]}", "both addresses and ports"},
        {"rules: [{limit: 1/s, over_limit: 2/s}]", "not both"},
        {"rules: [{reject_with: tcp-reset}]", "action: reject"},
        {"rules: [{proto: udp, action: reject, reject_with: tcp-reset}]", "only tcp can be reset"},
        {"rules: [{action: continue, via: 198.18.1.2}]", "a rule that forwards"},
        {"rules: [{via: default}]", "name that interface with 'dev'"},
        {"rules: [{via: default, dev: wan, action: drop}]", "neither marked nor sent on"},
        {"rules: [{fallback: false}]", "goes with 'via'"},
        {"rules: [{action: return}]", "in a chain"},
        {"default_action: continue", "must decide"},
        {"rules: [{payload: a, ttl: 1}]", "a payload rule stands in"},
        {"rules: [{state: new}]\ncache: {verify: false}", "remove 'verify: false'"},
        {"rules: [{state: 'established,related'}]", "a list is written [a, b]"},
        {"rules: [{action: log}]", "write 'log: true'"},
        {"rules: [{action: MASQUERADE}]", "it goes under 'nat'"},
        {"rules: [{src: '!192.0.2.0/24'}]", "negates with 'not'"},
        {"nat: [{snat: '198.18.1.1:1000'}]", "give only the address"},
        {"rules: [{state: establised}]", "did you mean 'established'"},
        {"nat: [{out: wan}]", "needs 'snat' or 'dnat'"},
        {"nat: [{snat: masq}]", "give masquerade"},
        {"nat: [{snat: none, dnat: none}]", "not both"},
        {"nat: [{src: '::/0', snat: 192.0.2.1}]", "other IP version"},
        {"nat: [{dnat: '192.0.2.1:80'}]", "add 'proto: tcp'"},
        {"nat: [{out: wan, dnat: 192.0.2.1}]", "not known yet"},
        {"nat: [{snat: none, ports: 1-9}]", "changes no port"},
        {"nat: [{snat: masquerade, ports: 0-9}]", "port 0"},
        {"nat: [{snat: masquerade, ports: 9-1}]", "backwards"},
        {"nat: [{proto: tcp, dnat: 192.0.2.1, ports: 1-9}]", "are those of 'snat'"},
        {"nat: [{dnat: [192.0.2.1, '2001:db8::1']}]", "an entry for each version"},
        {"nat: [{dnat: [192.0.2.1, none]}]", "not a destination"},
        {"nat: [{dnat: [192.0.2.1, '192.0.2.2:80']}]", "add 'proto: tcp'"},
        {"nat: [{dnat: 192.0.2.9-192.0.2.1}]", "the lower first"},
        {"nat: [{proto: tcp, dnat: '[2001:db8::1:80:'}]", "not a destination"},
        {"nat: [{ttl: 1, snat: none}]", "whole connection"},
        {"chains: {web: []}\nrules: [{jump: wbe}]", "did you mean 'web'"},
        {"chains: {a: []}\nrules: [{jump: a, action: drop}]", "the chain decides"},
        {"chains: {a: [{jump: b}], b: [{jump: a}]}", "makes a loop"}};
    for (const auto& [text, remark] : cases)
        EXPECT_THAT(refusal(two_ports + text), AllOf(StartsWith("config.yaml:"), HasSubstr(remark))) << text;
}

TEST(FirewallKeys, DnatTakesRangesAsIptablesAndNftablesWriteThem) {
    const auto pool = [](const std::string& dnat) {
        return parse_config(two_ports + "nat: [{proto: tcp, dnat: " + dnat + "}]")
            .dnat.translations.at(0)
            .destinations;
    };
    const AddressRange four = parse_address_range("192.0.2.1-192.0.2.4"),
                       six = parse_address_range("2001:db8::1-2001:db8::4");
    EXPECT_THAT(pool("[192.0.2.1-192.0.2.4, '192.0.2.1-192.0.2.4:80-89']"),
                ElementsAre(Destination{four}, Destination{four, {{80, 89}}}));
    EXPECT_THAT(pool("['2001:db8::1-2001:db8::4', '[2001:db8::1-2001:db8::4]:80', "
                     "'[2001:db8::1]-[2001:db8::4]:80-89']"),
                ElementsAre(Destination{six}, Destination{six, {{80, 80}}}, Destination{six, {{80, 89}}}));
}

TEST(FirewallKeys, JumpsAreBounded) {
    const auto nested = [](std::size_t depth, std::size_t jumps) {
        const auto chain = [&](std::size_t n) {
            return "  c" + std::to_string(n) + ": [" +
                   repeated("{jump: c" + std::to_string(n + 1) + "},", jumps) + "]\n";
        };
        return two_ports + "rules: [{jump: c0}]\nchains:\n" + joined(depth - 1, chain) + "  c" +
               std::to_string(depth - 1) + ": []\n";
    };
    EXPECT_EQ(refusal(nested(32, 1)), "accepted");
    EXPECT_THAT(refusal(nested(33, 1)), HasSubstr("limit of 32"));
    EXPECT_THAT(refusal(nested(20, 2)), HasSubstr("limit of 250000 jumps"));
    EXPECT_THAT(parse_config(two_ports + "chains: {lost: []}").notices,
                ElementsAre(HasSubstr("no packet reaches chain 'lost'")));
}

}  // namespace
}  // namespace sluice::config
