#pragma once

#include "random_config.hpp"
#include "rule_interpreter.hpp"

namespace sluice::test {

/// A RandomConfig whose rules also have sets, `not`, chains, every field and every action. No packet exceeds
/// a limit, and no rule adds to a dynamic set that rules test, so the order of packets changes no verdict.
class RandomFirewall {
public:
    RandomFirewall(std::uint64_t seed, unsigned rule_count)
        : base_(seed, {.rules = rule_count}), random_(seed), config_(base_.config()) {
        auto rules = std::make_shared<std::vector<config::Rule>>(*config_.rules);
        for (const char* name : {"first", "second", "filled"}) config_.dynamic_sets[name] = dynamic_set();
        // The main list has half of the rules, and the chains share the rest. Jumps lead only forwards.
        const unsigned chains = 1 + below(4);
        for (std::size_t at = 0; at < rules->size(); ++at) {
            const unsigned chain =
                at < rule_count / 2 ? 0 : 1 + (2 * at + 1 - rule_count) * chains / (rule_count + 1);
            config::Rule& rule = (*rules)[at];
            if (chain != 0) rule.chain = "chain" + std::to_string(chain);
            if (!one_in(3)) enrich(rule);
            if (one_in(3)) change_action(rule, chain, chains);
        }
        if (one_in(4)) config_.default_action = config::Action::reject;
        config_.rules = rules;
    }

    [[nodiscard]] const config::Config& config() const { return config_; }

    packet::FlowKey key() {
        packet::FlowKey key = base_.key();
        if (key.protocol == packet::Protocol::icmp && !one_in(8)) key.protocol = icmp_of(key.family());
        return key;
    }

    /// Each detail is most often the typical one, so that packets differ from it in one way at a time.
    TestPacket packet_of(const packet::FlowKey& key) {
        return {key,
                one_in(3) ? pick<std::uint8_t>({0, 1, 2, 3, 4, 17, 18, 24, 41, 255}) : std::uint8_t{16},
                one_in(4) ? pick<std::uint8_t>({7, 8, 10, 46, 47, 63}) : std::uint8_t{0},
                one_in(4) ? pick<std::uint8_t>({2, 9, 10, 63, 65, 255}) : std::uint8_t{64},
                pick<std::uint8_t>({0, 8, 13, 128, 129}),
                pick<std::uint8_t>({0, 1, 4}),
                one_in(4) ? pick<std::uint16_t>({80, 99, 101, 255, 256, 1400}) : std::uint16_t{100}};
    }

private:
    unsigned below(std::size_t limit) { return random_() % limit; }
    bool one_in(unsigned n) { return below(n) == 0; }
    template <class T>
    T pick(const std::vector<T>& list) {
        return list[below(list.size())];
    }

    template <class Value>
    void add_range(std::vector<config::Range<Value>>& list, const std::vector<unsigned>& ends) {
        const unsigned a = pick(ends), b = one_in(2) ? a : pick(ends);
        list.push_back({static_cast<Value>(std::min(a, b)), static_cast<Value>(std::max(a, b))});
    }

    /// The addresses or ports of some other rules.
    void add_set(config::Match& match) {
        const auto field = pick<std::string_view>({"src", "dst", "sport", "dport"});
        config::SetBuilder set;
        for (unsigned count = below(30); count != 0; --count) {
            const config::Match other = pick(*config_.rules).match;
            for (const packet::Prefix& prefix : field == "src" ? other.src : other.dst)
                if (field.size() == 3) set.add(config::range_of(prefix));
            for (const config::PortRange range : other.dport)
                if (field.size() != 3) set.add(range);
        }
        match.sets.push_back({field, std::make_shared<config::Set>(std::move(set).build())});
    }

    config::DynamicSet dynamic_set() {
        auto entries = std::make_shared<std::vector<config::SetEntry>>();
        for (unsigned count = 0; count < 20; ++count) {
            const packet::FlowKey flow = base_.key();
            const packet::IpAddress address = one_in(2) ? flow.src() : flow.dst();
            const auto length = static_cast<std::uint8_t>(address.bits() - pick<unsigned>({0, 0, 3, 8, 15}));
            entries->push_back({packet::Prefix{address, length}.network()});
        }
        return {.max = 1000, .initial = entries};
    }

    config::Side side() { return pick<config::Side>({config::Side::src, config::Side::dst}); }

    void add_live_tests(config::Rule& rule) {
        if (one_in(8)) rule.limit = config::Limit{{.per_second = 1, .burst = 1e9}, one_in(2)};
        if (rule.limit && one_in(2)) rule.limit->per = {side()};
        if (rule.limit) rule.limit->max_hosts = 200;
        if (one_in(12)) rule.additions.push_back({side(), "filled"});
        while (one_in(4)) {
            config::SetBuilder others;
            for (const packet::Prefix& prefix : pick(*config_.rules).match.src)
                if (one_in(3)) others.add(config::range_of(prefix));
            rule.set_tests.push_back(
                {side(), one_in(3),
                 pick<std::vector<std::string>>({{"first"}, {"second"}, {"first", "second"}}),
                 std::move(others).build()});
        }
    }

    /// More combinations than the index takes.
    void add_long_lists(config::Match& match) {
        for (unsigned count = 0; count < 16; ++count) {
            const config::Match other = pick(*config_.rules).match;
            match.src.insert(match.src.end(), other.src.begin(), other.src.end());
            match.dst.insert(match.dst.end(), other.dst.begin(), other.dst.end());
        }
    }

    void add_field(config::Match& match) {
        switch (below(13)) {
            case 0: return match.out.push_back(static_cast<packet::InterfaceId>(below(3)));
            case 1: match.local = one_in(2); return;
            case 2: return add_range(match.icmp_type, {0, 8, 13, 256, 256 + 128, 256 + 129});
            case 3: return add_range(match.icmp_code, {0, 1, 4, 256, 257, 260});
            case 4: return add_range(match.dscp, {0, 8, 10, 46, 63});
            case 5: return add_range(match.length, {0, 99, 100, 256, 65535});
            case 6: return add_range(match.ttl, {0, 9, 64, 65, 255});
            case 7:
            case 8:
                return match.tcp_flags.push_back(
                    pick<config::TcpFlagsTest>({{2, 18}, {16, 16}, {0, 63}, {3, 3}, {0, 8}, {41, 41}}));
            case 9: return add_long_lists(match);
            case 10:
                match.fails_rpf = {
                    {static_cast<config::ReversePath>(1 + below(2)), config::ReversePath::none}};
                return;
            default: return add_set(match);
        }
    }

    void enrich(config::Rule& rule) {
        if (one_in(2) && rule.via.empty()) rule.match = {};
        do add_field(rule.match);
        while (one_in(2));
        if (one_in(4)) {
            rule.excluded = {one_in(2) ? pick(*config_.rules).match : config::Match{}};
            if (one_in(2) || rule.excluded[0] == config::Match{}) add_field(rule.excluded[0]);
        }
        add_live_tests(rule);
    }

    void change_action(config::Rule& rule, unsigned chain, unsigned chains) {
        using enum config::Action;
        rule.action = pick<config::Action>(
            {reject, go_on, go_on, chain == 0 ? jump : go_back, chain < chains ? jump : go_on});
        rule.via.clear();
        if (rule.action != go_on) rule.dscp.reset();
        if (rule.action != jump) return;
        rule.jump = "chain" + std::to_string(chain + 1 + below(chains - chain));
        if (one_in(2)) rule.match = {.in = {static_cast<packet::InterfaceId>(below(3))}};
    }

    RandomConfig base_;
    std::mt19937_64 random_;
    config::Config config_;
};

}  // namespace sluice::test
