#pragma once

#include "rule_state.hpp"

namespace sluice::test {

struct TestPacket {
    packet::FlowKey key;
    std::uint8_t tcp_flags = 0, dscp = 0, ttl = 0, icmp_type = 0, icmp_code = 0;
    std::uint16_t length = 0;
    config::ConnectionState state{};
    bool has_dnat = false;
    std::optional<packet::FlowKey> before_nat;  ///< Unset if that is `key`.
};

/// Reads the rules one by one for each packet, chains and all.
class RuleInterpreter {
public:
    struct Result : Expected {
        std::vector<classify::RuleId> continued;  ///< The rules that it matched and that did not decide.
    };

    explicit RuleInterpreter(const config::Config& config) : config_(config), oracle_(config) {
        for (const auto& [name, set] : config.dynamic_sets)
            for (const config::SetEntry& entry : set.initial ? *set.initial : std::vector<config::SetEntry>{})
                state.add(name, entry.prefix, entry.timeout.value_or(set.timeout));
    }

    mutable RuleState state;

    /// Nothing if the packet has equal-cost paths through several interfaces, so that `out` is open.
    [[nodiscard]] std::optional<Result> operator()(const TestPacket& sent) const {
        Facts facts{sent, oracle_.is_own(sent.key)};
        std::vector<route::NextHop> hops;
        // The source is no part of where the routes lead.
        packet::FlowKey routed = sent.key;
        routed.src_head = 0x09090909;
        const config::Rule forwards;
        oracle_.fate_of(routed, &forwards, hops);
        for (const route::NextHop& hop : hops) {
            if (facts.out.value_or(hop.interface) != hop.interface) return std::nullopt;
            facts.out = hop.interface;
        }
        facts.reverse_path = oracle_.reverse_path(sent.key);
        Result result;
        const config::Rule* rule = run("", facts, result);
        if (rule) result.rule = id_of(*rule);
        result.fate = oracle_.fate_of(sent.key, rule, result.hops);
        return result;
    }

    /// The translation of the first entry that matches a packet which leaves by `out`, or null.
    [[nodiscard]] const config::Translation* first_match(const config::NatList& list,
                                                         const packet::FlowKey& key,
                                                         std::optional<packet::InterfaceId> out = {}) const {
        for (std::size_t at = 0; at < list.rules.size(); ++at)
            if (matches(list.rules[at], {{key}, oracle_.is_own(key), out})) return &list.translations[at];
        return nullptr;
    }

    [[nodiscard]] const LinearOracle& routes() const { return oracle_; }

private:
    struct Facts : TestPacket {
        bool local;
        std::optional<packet::InterfaceId> out;
        config::ReversePath reverse_path{};
    };

    [[nodiscard]] classify::RuleId id_of(const config::Rule& rule) const {
        return static_cast<classify::RuleId>(&rule - config_.rules->data() + 1);
    }

    const config::Rule* run(const std::string& chain, const Facts& facts, Result& result) const {
        for (const config::Rule& rule : *config_.rules) {
            if (rule.chain != chain || !matches(rule, facts)) continue;
            if (!state.meet(config_, rule, facts.key, facts.length)) continue;
            if (rule.dscp) result.dscp = static_cast<std::uint8_t>(*rule.dscp);
            if (decides(rule.action)) return &rule;
            result.continued.push_back(id_of(rule));
            if (rule.action == config::Action::go_back) return nullptr;
            if (rule.action != config::Action::jump) continue;
            if (const config::Rule* decider = run(rule.jump, facts, result)) return decider;
        }
        return nullptr;
    }

    static bool matches(const config::Rule& rule, const Facts& facts) {
        return std::ranges::count(fields(rule.match, facts), false) == 0 &&
               (rule.excluded.empty() || std::ranges::count(fields(rule.excluded[0], facts), true) == 0);
    }

    /// For each field that `match` has, whether the packet matches it.
    static std::vector<char> fields(const config::Match& match, const Facts& facts) {
        using packet::FlowKey;
        const FlowKey& key = facts.key;
        std::vector<char> results;
        const auto test = [&](const auto& list, auto holds) {
            if (!list.empty()) results.push_back(std::ranges::any_of(list, holds));
        };
        const auto ranges = [&](const auto& list, bool has_it, unsigned value) {
            test(list, [&](auto range) {
                return has_it && unsigned(range.low) <= value && value <= unsigned(range.high);
            });
        };
        const auto with_sets = [&](std::string_view field, const auto& list, auto holds, auto set_holds) {
            std::vector<char> each;
            each.reserve(list.size() + match.sets.size());
            for (const auto& item : list) each.push_back(holds(item));
            for (const config::SetUse& use : match.sets)
                if (use.field == field) each.push_back(set_holds(*use.set));
            test(each, std::identity{});
        };
        const auto any_range = [](const auto& intervals, auto value) {
            return std::ranges::any_of(intervals.ranges(),
                                       [&](auto range) { return range.low <= value && value <= range.high; });
        };
        const auto addresses = [&](std::string_view field, const auto& list,
                                   const packet::IpAddress& address) {
            with_sets(
                field, list, [&](const packet::Prefix& prefix) { return prefix.contains(address); },
                [&](const config::Set& set) {
                    return key.has(FlowKey::ipv6) ? any_range(set.ipv6, bits_of(address))
                                                  : any_range(set.ipv4, bits_of(address) >> 96);
                });
        };
        const auto ports = [&](std::string_view field, const auto& list, unsigned port) {
            const bool has_it = key.has(FlowKey::has_ports);
            with_sets(
                field, list,
                [&](config::PortRange range) { return has_it && range.low <= port && port <= range.high; },
                [&](const config::Set& set) { return has_it && any_range(set.ports, port); });
        };
        const bool later = key.has(FlowKey::later_fragment);
        const bool is_icmp = !later && int(key.protocol) == (key.has(FlowKey::ipv6) ? 58 : 1);
        const unsigned icmp_base = key.has(FlowKey::ipv6) ? 256 : 0;

        addresses("src", match.src, key.src());
        addresses("dst", match.dst, key.dst());
        ports("sport", match.sport, key.sport());
        ports("dport", match.dport, key.dport());
        test(match.proto, [&](auto protocol) { return protocol == key.protocol; });
        test(match.in, [&](auto in) { return in == key.in; });
        test(match.out, [&](auto out) { return out == facts.out; });
        if (match.fragment) results.push_back(match.fragment == later);
        if (match.local) results.push_back(match.local == facts.local);
        test(match.state, [&](auto state) { return state == facts.state; });
        if (match.has_dnat) results.push_back(match.has_dnat == facts.has_dnat);
        addresses("dst_before_nat", match.dst_before_nat, facts.before_nat.value_or(key).dst());
        ports("dport_before_nat", match.dport_before_nat, facts.before_nat.value_or(key).dport());
        test(match.tcp_flags, [&](config::TcpFlagsTest flags) {
            return !later && key.protocol == packet::Protocol::tcp &&
                   (facts.tcp_flags & flags.examined) == flags.set;
        });
        ranges(match.icmp_type, is_icmp, icmp_base + facts.icmp_type);
        ranges(match.icmp_code, is_icmp, icmp_base + facts.icmp_code);
        ranges(match.fails_rpf, true, unsigned(facts.reverse_path));
        ranges(match.dscp, true, facts.dscp);
        ranges(match.length, true, facts.length);
        ranges(match.ttl, true, facts.ttl);
        return results;
    }

    config::Config config_;
    LinearOracle oracle_;
};

}  // namespace sluice::test
