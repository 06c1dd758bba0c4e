#include <random>

#include "samples.hpp"
#include "sluice/config/limits.hpp"
#include "sluice/text/encoding.hpp"

namespace sluice::config {
namespace {

/// Text that follows two_ports, with a `^` before the place that the error must name.
struct Mistake {
    std::string text;
    const char* advice;
};

void expect_refusals(std::initializer_list<Mistake> mistakes) {
    for (const Mistake& mistake : mistakes) {
        std::string text = two_ports + mistake.text;
        const std::size_t place = text.find('^');
        text.erase(place, 1);
        EXPECT_THAT(refusal(text),
                    AllOf(StartsWith(to_string(text::locate(text, place, "config.yaml")) + ": "),
                          HasSubstr(mistake.advice)))
            << mistake.text;
    }
}

TEST(Errors, KeysAndNames) {
    expect_refusals({
        {"^rule: []", "did you mean 'rules'?"},
        {"cache: {^polcy: lru}", "did you mean 'policy'?"},
        {"cache: {policy: ^lur}", "did you mean 'lru'?"},
        {"cache: {hash: ^crc32}", "did you mean 'crc32c'?"},
        {"cache: ^lru", "such as 'policy: ...'"},
        {"rules: [{in: ^lam}]", "did you mean 'lan'?"},
        {"rules: [{action: ^dorp}]", "did you mean 'drop'?"},
        {"rules: [{^x-note: 1}]", "unknown rule key"},
        {"rules: [{^\"\\e[2J\": 1}]", "'\\x1b[2J'"},
        {"rules: []\n^rules: []", "repeated (first on line 4)"},
        {"rules: [{dport: 1, ^dport: 2}]", "repeated"},
        {"  - {name: c, device: net_pcap0,^rx_pcap=in.pcap}", "quote a value with commas"},
    });
}

TEST(Errors, BondsAndTunnels) {
    expect_refusals({
        {"  - {name: c, bond: ^[]}", "list its members"},
        {"  - {name: c, bond: [linux:a], bond_mode: ^lcap}", "did you mean 'lacp'?"},
        {"  - {name: c, device: linux:a, bond_mode: ^lacp}", "needs a 'bond'"},
        {"  - {name: c, device: linux:a, bond: ^[linux:b]}", "either a 'device' or a 'bond'"},
        {"  - {name: c, bond: ^[linux:a, linux:a]}", "used twice"},
        {"  - {name: c, bond: [linux:a]}\n  - {name: d, device: ^linux:a}", "used twice"},
        {"  - {name: c, bond: [^kernel:wg0]}", "cannot be in a bond"},
        {"  - ^{name: c, device: kernel:wg0}", "add 'kernel: {netns: router}'"},
        {"  - {name: c, device: ^kernel:a/b}", "as in kernel:eth0"},
        {"  - ^{name: c, device: kernel:lo}\nkernel: {netns: r}", "another name"},
        {"  - ^{name: c, device: kernel:lan}\nkernel: {netns: r}", "both be 'lan' in Linux"},
        {"  - {name: c, device: ^kernel:wg0, mac: '02:00:00:00:00:01'}", "remove 'mac'"},
        {"  - {name: c, device: kernel:wg0}\n  - {name: d, parent: ^c, vlan: 1}", "cannot carry VLANs"},
    });
}

TEST(Errors, Values) {
    expect_refusals({
        {"rules: [{dport: ^65536}]", "0 to 65535"},
        {"rules: [{dscp: ^64}]", "0 to 63"},
        {"rules: [{src: ^10.0.0.1/8}]", "host bits set: write 10.0.0.0/8"},
        {"rules: [{src: ^10.0.0.0/33}]", "0 to 32"},
        {"rules: [{src: ^010.0.0.0/8}]", "leading zero"},
        {"rules: [{src: ^[]}]", "empty"},
        {"rules:\n  - ^src:\n    action: drop", "empty"},
        {"rules: [{action: ^[drop]}]", "single value"},
        {"cache: {verify: ^maybe}", "valid: true, false"},
        {"cache: {size: ^1TB}", "not a size"},
        {"lcores: {workers: ^[]}", "empty"},
        {"lcores:\n  ^slow_path:\n", "write []"},
        {"lcores: {miss_queue: ^3}", "from 4"},
        {"stats: {interval: ^0s}", "1ms"},
    });
}

TEST(Errors, Interfaces) {
    expect_refusals({
        {"  - {name: ^lan, device: net_null1}", "used twice (first on line 2)"},
        {"  - {name: c, device: ^'net_null0,size=64'}", "used twice"},
        {"  - {name: c, device: 0000:03:00.0}\n  - {name: d, device: ^03:00.0}", "used twice"},
        {"  - {name: c, device: ^eth1}", "linux:eth1"},
        {"  - {name: c, device: net_null1, addresses: [198.18.0.1/24, ^198.18.0.1/25]}", "used twice"},
        {"  - {name: c, device: net_null1, mac: ^ff:ff:ff:ff:ff:ff}", "unicast"},
        {"  - ^{name: c}", "needs a 'device'"},
        {"  - {name: c, device: net_null1, vlan: ^2}", "either"},
        {"  - {name: c, parent: ^c, vlan: 2}", "itself a VLAN"},
        {"  - {name: c, parent: lan, vlan: ^4095}", "1 to 4094"},
        {"  - {name: c, parent: lan, vlan: 2, mtu: ^9000}", "parent's"},
        {"  - {name: c, parent: lan, vlan: 2}\n  - {name: d, parent: lan, vlan: ^2}", "used twice"},
    });
    for (const char* text : {"", "# nothing\n", "rules: []", "interfaces: []"}) {
        EXPECT_THAT(refusal(text), AllOf(StartsWith("config.yaml:1:"), HasSubstr("'interfaces'")));
    }
}

TEST(Errors, RoutesAndNeighbors) {
    expect_refusals({
        {"routes: [{prefix: ::/0, via: ^192.0.2.1}]", "no interface's subnet (198.18.0.0/24, 198.18.1.0/24)"},
        {"routes: [{prefix: ::/0, via: ^fe80::1}]", "'dev'"},
        {"routes: [{prefix: ::/0, via: ^198.18.0.1}]", "own address"},
        {"routes: [{prefix: ::/0, via: ^198.18.0.2, dev: wan}]", "subnet of 'lan'"},
        {"routes: [{prefix: ::/0, via: ^198.18.0.2, blackhole: true}]", "blackhole"},
        {"routes: [^{prefix: ::/0}]", "needs a 'via'"},
        {"routes: [{prefix: ::/0, file: ^f}]", "not both"},
        {"neighbors: [{address: ^192.0.2.1, mac: 02:00:00:00:00:01}]", "no interface's subnet"},
        {"neighbors: [^{address: 198.18.0.2}]", "'mac'"},
    });
}

TEST(Errors, RulesThatCannotMeanWhatTheySay) {
    expect_refusals({
        {"rules: [{name: a}, ^{name: a}]", "used twice"},
        {"rules: [{proto: icmp, dport: ^80}]", "have ports"},
        {"rules: [{fragment: true, sport: ^80}]", "later fragment"},
        {"rules: [{proto: sctp, payload: ^a}]", "tcp and udp"},
        {"rules: [{src: 10.0.0.0/8, dst: ^::/0}]", "no packet can match"},
        {"rules: [{src: ::/0, via: ^198.18.0.2}]", "family"},
        {"rules: [{action: drop, dscp: ^1}]", "dropped"},
        {"rules: [{dev: ^lan}]", "use 'in'"},
        {"rules: [{file: f, proto: ^tcp}]", "own fields"},
        {"cache: {size: 8k, entries: ^512}", "keep one"},
    });
}

TEST(Errors, Yaml) {
    expect_refusals({
        {"^---\nrules: []", "second YAML document"},
        {"x-a: &a [^*a]", "loop"},
        {"x-a: &a {<<: ^*a}", "loop"},
        {"rules: ^*none", "define it above"},
        {"cache: {^<<: 1}", "merges maps"},
        {"rules: [{src: ^! 10.0.0.0/8}]", "for negation write 'not: {"},
        {"rules:\n  - ^name: \"a\n    action: drop\n", "never closed"},
        {"^\x04rules: []", "control character"},
        {"rules: [{name: ^caf\xe9}]", "UTF-8"},
    });
    EXPECT_THAT(refusal(two_ports + "cache:\n\tpolicy: lru\n"),
                AllOf(StartsWith("config.yaml:5:"), HasSubstr("tab")));
    EXPECT_THAT(refusal(two_ports + R"(rules: [{payload: "a\.b"}])"), HasSubstr("single quotes"));
    EXPECT_THAT(refusal(two_ports + "cache:\n  policy:\u00a0lru\n  ways: 4"), HasSubstr("no-break space"));
    EXPECT_THAT(refusal(","), StartsWith("config.yaml:1:"));
}

TEST(Errors, Limits) {
    const auto number = [](std::size_t i) { return std::to_string(i); };
    const auto doubling = [&](std::size_t i) {
        return "x-" + number(i + 1) + ": &a" + number(i + 1) + " [" + repeated("*a" + number(i) + ',', 9) +
               "]\n";
    };
    for (const std::string& text : {
             "x-a: " + repeated("[", 40) + repeated("]", 40),
             "x-0: &a0 a\n" + joined(12, doubling),
             "chains: {" +
                 joined(limits::chains + 1, [&](std::size_t i) { return 'c' + number(i) + ": [],"; }) + "}",
             "rules: [{payload: " + repeated("a", limits::pattern_bytes + 1) + "}]",
             "rules: [{name: " + repeated("a", limits::name_bytes + 1) + "}]",
             "x-p: &p {payload: a}\nrules: [" + repeated("*p,", limits::patterns + 1) + "]",
             "routes: [{prefix: ::/0, via: [" + repeated("198.18.0.2,", limits::paths + 1) + "]}]",
             joined(limits::interfaces - 1,
                    [&](std::size_t i) { return "  - {name: v" + number(i) + "}\n"; }),
             std::string("lcores: {workers: 0-64}"),
             std::string("cache: {size: 1GiB}"),
         }) {
        EXPECT_THAT(refusal(two_ports + text), HasSubstr("the limit of")) << text.substr(0, 60);
    }
}

TEST(Errors, DamagedTextLoadsOrIsRefusedWithItsPlace) {
    const std::string whole = two_ports +
                              "x-a: &a {proto: tcp}\nroutes:\n  - prefix: ::/0\n    via: [198.18.0.2]\n"
                              "rules:\n  - {<<: *a, name: \"a\", dport: [1, 2-3], payload: 'b'}\n";
    const std::string_view marks = "[]{},:-&*!|>'\"#%? \n\t0a";
    std::mt19937 random(2);
    for (int round = 0; round < 2000; ++round) {
        std::string text = whole;
        for (int edit = 0; edit < 2; ++edit)
            text.replace(random() % text.size(), random() % 3, 1, marks[random() % marks.size()]);
        EXPECT_THAT(refusal(text), testing::AnyOf("accepted", StartsWith("config.yaml:"))) << text;
    }
}

}  // namespace
}  // namespace sluice::config
