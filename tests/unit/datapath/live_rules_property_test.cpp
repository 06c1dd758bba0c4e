#include <random>

#include <fmt/format.h>

#include "sluice/classify/rule_set.hpp"
#include "sluice/config/loader.hpp"
#include "support/rule_interpreter.hpp"
#include "two_ports.hpp"

namespace sluice::test {
namespace {

using namespace std::chrono_literals;

/// Each packet arrives alone, at a time that follows from its number.
class NumberedArrivals final : public datapath::ArrivalClock {
public:
    static cache::Time time_of(std::uint32_t number) { return start + number * 7ms; }

    [[nodiscard]] datapath::Arrival first_of(std::span<rte_mbuf* const> frames,
                                             const datapath::WorkerClock& /*clock*/) const override {
        Frame frame;
        eal::copy_out(frames.front(), frame);
        return {.count = 1, .time = time_of(number_of(frame))};
    }
    [[nodiscard]] cache::Time now(const datapath::WorkerClock& clock) const override {
        return clock.flow_time;
    }

    /// Later than the real clock, by which a reload drops the entries that have expired.
    static constexpr cache::Time start = std::chrono::years{20};
};

/// Limits, dynamic sets and counts of connections under random traffic, commands and reloads, against the
/// interpreter.
class LiveRulesTrial {
public:
    explicit LiveRulesTrial(std::uint64_t seed)
        : random_(seed),
          policy_(policy(seed % 2 == 0)),
          config_(config_with(100)),
          interpreter_(config_),
          router_(config_, {.input = port::Input::endless_capture, .arrivals = &arrivals_}) {}

    /// Returns how many packets were forwarded.
    std::size_t run() {
        SCOPED_TRACE(policy_);
        std::vector<std::uint32_t> expected, left;
        std::vector<std::uint64_t> matched(config_.rules->size() + 1);
        for (std::uint32_t number = 0; number < 1000; ++number) {
            interpreter_.state.now = NumberedArrivals::time_of(number);
            if (number % 50 == 49) change_something(number);
            const TestPacket sent{.key = flow(),
                                  .ttl = pick<std::uint8_t>({64, 64, 9}),
                                  .length = pick<std::uint16_t>({100, 100, 400})};
            const RuleInterpreter::Result result = interpreter_(sent).value();
            interpreter_.state.finish(sent.key, result.fate == packet::Fate::forward);
            if (result.fate == packet::Fate::forward) expected.push_back(number);
            ++matched[static_cast<std::size_t>(result.rule)];
            for (const classify::RuleId rule : result.continued) ++matched[static_cast<std::size_t>(rule)];
            router_.send(numbered(sent.key, number,
                                  {.length = packet::ethernet::size + sent.length, .ttl = sent.ttl}));
        }
        const counters::Totals totals = router_.settle();
        std::ranges::transform(router_.output[1], std::back_inserter(left),
                               [](const Frame& frame) { return number_of(frame); });
        EXPECT_EQ(left, expected);
        for (std::size_t i = 0; i < totals.rules.size(); ++i)
            EXPECT_EQ(totals.rules[i].packets, matched[i + 1]) << "r" << i;
        expect_clean_stop(router_);
        return left.size();
    }

private:
    unsigned below(std::size_t limit) { return random_() % limit; }
    template <class T = std::string>
    T pick(const std::vector<T>& list) {
        return list[below(list.size())];
    }

    packet::IpAddress host(bool ipv6, unsigned network) {
        const std::string text = ipv6 ? fmt::format("2001:db8:{}:{}::{}", network, below(2), 1 + below(2))
                                      : fmt::format("198.19.{}.{}", 2 * network + below(2), 1 + below(2));
        return packet::IpAddress::parse(text).value();
    }

    packet::FlowKey flow() {
        const bool ipv6 = below(3) == 0;
        const packet::IpAddress src = host(ipv6, 2);
        const packet::IpAddress dst = host(ipv6, 3);
        return packet::FlowKey::of(src, dst, packet::Protocol::udp, 1000, 1 + below(2));
    }

    std::string per() { return pick({"", ", per: src", ", per: dst", ", per: src, per_prefix: [24, 64]"}); }

    std::string rule(const std::string& more_action, bool tracks) {
        std::string keys = fmt::format("name: r{}", rules_++);
        keys += pick({"", "", ", dport: 1", ", ttl: 0-9", ", length: 200-500"});
        keys += pick({"", "", "", ", src: $a", ", dst: [$a, $b]", ", not: {src: [$b, 198.19.4.1]}"});
        if (tracks && below(3) == 0 && counting_rules_++ < 4) {
            const unsigned count = below(12);
            keys += fmt::format(", over_connections: {{count: {}{}}}", count, per());
        }
        if (below(2) == 0) {
            keys += pick({", limit: {rate: ", ", over_limit: {rate: "});
            keys += pick({"4/s, burst: 3", "20/s, burst: 1", "10000 bytes/s, burst: 600"});
            keys += per() + '}';
        }
        keys += pick({"", "", "", "", ", add_src_to: a", ", add_dst_to: a", ", add_src_to: b"});
        return fmt::format(
            "  - {{{}, {}}}\n", keys,
            pick({"action: drop", "action: drop", "action: forward", "action: continue", more_action}));
    }

    std::string policy(bool tracks) {
        std::string yaml = fmt::format("cache: {{entries: {}}}\nrules:\n", pick({"1", "16", "2048"}));
        for (unsigned count = 2 + below(4); count != 0; --count) yaml += rule("jump: inner", tracks);
        yaml += "chains:\n inner:\n";
        for (unsigned count = 1 + below(3); count != 0; --count) yaml += rule("action: return", tracks);
        return yaml;
    }

    [[nodiscard]] config::Config config_with(unsigned max) const {
        return config::parse_config(fmt::format(R"(
interfaces:
  - {{name: lan, device: net_ring0, addresses: [198.18.0.1/24]}}
  - {{name: wan, device: net_ring1, addresses: [198.18.1.1/24, "2001:db8:1::1/64"]}}
neighbors: [{{address: 198.18.1.2, mac: "02:00:00:00:00:02"}}, {{address: "2001:db8:1::2", mac: "02:00:00:00:00:02"}}]
routes: [{{prefix: 0.0.0.0/0, via: 198.18.1.2}}, {{prefix: "::/0", via: "2001:db8:1::2"}}]
conntrack: {{max: 1000}}
sets:
  a: {{dynamic: true, timeout: 70ms, max: {}}}
  b: {{dynamic: true, max: 100}}
)",
                                                max) +
                                    policy_);
    }

    void change_something(std::uint32_t number) {
        router_.settle();
        if (below(4) == 0) return router_.reload(config_with(100 + number % 3));
        const std::string name = pick({"a", "b"});
        rules::DynamicSet& set =
            *router_.dataplane().snapshot()->tables->rule_set().dynamic_sets.at(name).entries;
        RuleState& state = interpreter_.state;
        const packet::IpAddress address = flow().src();
        const packet::Prefix prefix =
            packet::Prefix{address, static_cast<std::uint8_t>(address.bits() - 8 * below(2))}.network();
        if (below(3) == 0) {
            set.clear();
            state.sets[name].clear();
        } else if (below(2) == 0) {
            EXPECT_EQ(set.remove(prefix, state.now), state.sets[name][prefix] > state.now);
            state.sets[name].erase(prefix);
        } else {
            EXPECT_TRUE(set.add(prefix, state.now + 500ms, state.now, rules::DynamicSet::IfPresent::replace));
            state.sets[name][prefix] = state.now + 500ms;
        }
    }

    std::mt19937_64 random_;
    unsigned rules_ = 0, counting_rules_ = 0;
    std::string policy_;
    config::Config config_;
    RuleInterpreter interpreter_;
    NumberedArrivals arrivals_;
    RingRouter router_;
};

TEST(LiveRulesProperty, EachPacketGetsTheInterpretersVerdict) {
    unsigned mixed = 0;
    for (std::uint64_t seed = 0; seed < 60 && !HasFailure(); ++seed) {
        const std::size_t forwarded = LiveRulesTrial{seed}.run();
        mixed += forwarded > 50 && forwarded < 950;
    }
    EXPECT_GT(mixed, 25) << "the rules were hardly tested";
}

TEST(Checklists, AFlowWithMoreStepsThanFitIsStillCountedAndLimited) {
    std::string rules = "rules:\n";
    for (unsigned i = 0; i < 2 * classify::Checklist::longest; ++i) rules += "  - {action: continue}\n";
    RingRouter router{two_ports(rules + "  - {over_limit: {rate: 1/day, burst: 7}, action: drop}\n")};
    for (std::uint32_t number = 0; number < 20; ++number) router.send(numbered(nth_flow(0), number));
    const counters::Totals totals = router.settle();
    EXPECT_EQ(router.output[1].size(), 7);
    for (const auto& rule : std::span{totals.rules}.first(2 * classify::Checklist::longest))
        EXPECT_EQ(rule.packets, 20);
}

TEST(OverConnections, FirstPacketsOfOneBurstCountEachOtherButNotTheirOwnFlow) {
    RingRouter router{two_ports("rules: [{over_connections: 5, action: drop}]\n")};
    std::vector<rte_mbuf*> burst;
    burst.reserve(60);
    for (std::uint32_t number = 0; number < 60; ++number)
        burst.push_back(router.mbuf(numbered(nth_flow(number / 3), number)));
    ASSERT_EQ(router.wire(0).to_router.push(burst), burst.size());
    router.wait_until([&] { return router.dataplane().totals().received == burst.size(); });
    router.wait_until([&] { return router.output[1].size() >= 15; });
    EXPECT_EQ(router.dataplane().totals().all[packet::Fate::rule], 45);
}

}  // namespace
}  // namespace sluice::test
