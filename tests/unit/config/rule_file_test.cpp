#include "sluice/config/rule_file.hpp"

#include "samples.hpp"

namespace sluice::config {
namespace {

const std::string web_filter = "@192.0.2.0/24\t0.0.0.0/0\t0 : 65535\t80 : 81\t0x06/0xFF\t0x0000/0x0200\t\n";

Match only_filter(const std::string& text) {
    const RuleFile rules = parse_rule_file(text, "f");
    EXPECT_EQ(rules.filters.size(), 1U);
    return rules.filters.at(0).match;
}

TEST(RuleFile, SpellingsOfOneRule) {
    const Match web{.src = {prefix("192.0.2.0/24")},
                    .dst = {prefix("0.0.0.0/0")},
                    .proto = {packet::Protocol::tcp},
                    .dport = {{80, 81}}};
    EXPECT_EQ(only_filter(web_filter), web);
    EXPECT_EQ(only_filter("# title\n\n  192.0.2.0/24 0.0.0.0/0 0:65535 080 :81 6/255 # web"), web);
    EXPECT_EQ(only_filter("@ 192.0.2.0/24 0.0.0.0/0 0: 65535 80-81 TCP"), web);
}

TEST(RuleFile, Ipv6AndProtocolMasks) {
    EXPECT_EQ(only_filter("@2001:db8::/32 ::/0 0 : 65535 0 : 65535 0x06/0x00"),
              (Match{.src = {prefix("2001:db8::/32")}, .dst = {prefix("::/0")}}));
    EXPECT_THAT(only_filter("@::/0 ::/0 0 : 65535 0 : 65535 0x11/0xFE").proto,
                ElementsAre(packet::Protocol{16}, packet::Protocol{17}));
    EXPECT_TRUE(only_filter("@::/0 ::/0 0 : 65535 7 : 7 0x01/0xFF").names_ports());
}

TEST(RuleFile, MistakesNameTheirPlace) {
    const std::pair<const char*, const char*> cases[] = {
        {"@10.0.0.1/8 0.0.0.0/0 0 : 1 0 : 1 6/255", "f:2:1: '10.0.0.1/8' has host bits"},
        {"@0.0.0.0/0 ::/0 0 : 1 0 : 1 6/255", "f:2:12: one prefix is IPv4"},
        {"@::/0 ::/0 2 : 1 0 : 1 6/255", "f:2:12: the port range '2 : 1' runs backwards"},
        {"@::/0 ::/0 0 : 1 0 : 1", "f:2:23: the line ends where a protocol"},
        {"@::/0 ::/0 0 : 1 0 : 1 6/255 drop", "f:2:30: 'drop' follows"},
        {"permit ip any any", "f:2:1: 'permit' does not start a ClassBench rule"}};
    for (const auto& mistake : cases) {
        EXPECT_THAT(refusal_of([&] { parse_rule_file(web_filter + mistake.first, "f"); }),
                    StartsWith(mistake.second));
    }
}

TEST(RuleFile, RulesAreNamedByFileAndLineAndShareTheEntrysKeys) {
    const Config config = parse_config(two_ports + R"(rules:
  - {file: a/acl, in: wan, dscp: 8, via: 198.18.0.2}
  - {file: b/acl, action: drop}
  - {file: a/acl}
  - {file: a/acl, name: edge}
  - {name: "edge:2"})",
                                       {{"a/acl", "\n" + web_filter}, {"b/acl", web_filter}});
    EXPECT_THAT(rule_names(config), ElementsAre("acl:2", "acl#2:1", "acl#3:2", "edge:2#2", "edge:2"));
    const Rule& first = config.rules->at(0);
    EXPECT_EQ(to_string(first.where), "a/acl:2");
    EXPECT_TRUE(first.from_rule_file);
    EXPECT_THAT(first.match.in, ElementsAre(wan));
    EXPECT_EQ(first.dscp, Dscp{8});
    EXPECT_THAT(first.via, ElementsAre(on(lan, "198.18.0.2")));
    EXPECT_EQ(config.rules->at(1).action, Action::drop);
    EXPECT_THAT(config.notices, ElementsAre(HasSubstr("sixth column")));
}

}  // namespace
}  // namespace sluice::config
