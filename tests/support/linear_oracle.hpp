#pragma once

#include <algorithm>
#include <functional>
#include <map>
#include <ostream>
#include <vector>

#include "sluice/classify/tables.hpp"

/// What the router should do with a flow, by a plain reading of the config. It shares no code with Tables.
namespace sluice::test {

struct Expected {
    packet::Fate fate = packet::Fate::forward;
    classify::RuleId rule = classify::RuleId::none;
    std::uint8_t dscp = classify::Verdict::keep_dscp;
    std::vector<route::NextHop> hops;  ///< With Fate::forward, any of these will do.

    [[nodiscard]] bool allows(classify::Verdict verdict, const classify::Tables& tables) const {
        if (verdict.fate != fate || verdict.rule != rule) return false;
        if (fate != packet::Fate::forward) return true;
        const route::NextHop& hop = tables.next_hops().at(static_cast<std::size_t>(verdict.hop));
        return verdict.dscp == dscp && std::find(hops.begin(), hops.end(), hop) != hops.end();
    }
};

inline std::string describe(const packet::FlowKey& key) {
    return to_string(key.src()) + " port " + std::to_string(key.sport()) + " to " + to_string(key.dst()) +
           " port " + std::to_string(key.dport()) + ", protocol " + std::to_string(int(key.protocol)) +
           ", flags " + std::to_string(key.flags) + ", in " + std::to_string(int(key.in));
}

class LinearOracle {
public:
    /// Says whether the flow's payload has matched a payload rule's pattern.
    using PayloadMatches = std::function<bool(const config::Rule&)>;

    explicit LinearOracle(config::Config config, route::Outages outages = {})
        : config_(std::move(config)), outages_(std::move(outages)) {}

    /// Without `payload_matches`, a flow that reaches a payload rule gets Fate::inspect.
    [[nodiscard]] Expected operator()(const packet::FlowKey& key,
                                      const PayloadMatches& payload_matches = {}) const {
        const bool has_payload =
            key.has(packet::FlowKey::has_ports) && key.protocol != packet::Protocol::sctp;
        bool inspected = false;
        Expected expected;
        const config::Rule* first = nullptr;
        for (const config::Rule& rule : *config_.rules) {
            if (!matches(rule.match, key) || (rule.payload && !has_payload)) continue;
            inspected |= rule.payload && !payload_matches;
            if (rule.payload && !(payload_matches && payload_matches(rule))) continue;
            first = &rule;
            expected.rule = static_cast<classify::RuleId>(first - config_.rules->data() + 1);
            break;
        }
        if (first && first->dscp) expected.dscp = static_cast<std::uint8_t>(*first->dscp);
        expected.fate = inspected ? packet::Fate::inspect : fate_of(key, first, expected.hops);
        return expected;
    }

    static bool matches(const config::Match& match, const packet::FlowKey& key) {
        const auto any = [](const auto& list, const auto& test) {
            return list.empty() || std::any_of(list.begin(), list.end(), test);
        };
        const auto port = [&](const std::vector<config::PortRange>& list, unsigned number) {
            return any(list, [&](config::PortRange range) {
                return key.has(packet::FlowKey::has_ports) && range.low <= number && number <= range.high;
            });
        };
        return any(match.proto, [&](auto protocol) { return protocol == key.protocol; }) &&
               any(match.in, [&](auto in) { return in == key.in; }) && port(match.sport, key.sport()) &&
               port(match.dport, key.dport()) &&
               any(match.src, [&](const auto& prefix) { return prefix.contains(key.src()); }) &&
               any(match.dst, [&](const auto& prefix) { return prefix.contains(key.dst()); }) &&
               (!match.fragment || *match.fragment == key.has(packet::FlowKey::later_fragment));
    }

    /// The fate of a flow that `rule` decides, or with null the default action, and where it may go.
    packet::Fate fate_of(const packet::FlowKey& key, const config::Rule* rule,
                         std::vector<route::NextHop>& hops) const {
        using packet::Fate;
        const config::Action action = rule ? rule->action : config_.default_action;
        const Fate stopped = action == config::Action::reject ? Fate::rejected
                             : rule                           ? Fate::rule
                                                              : Fate::default_action;
        if (is_own(key)) return rule && action != config::Action::forward ? stopped : Fate::local;
        if (within(key.src(), {"0.0.0.0/8", "127.0.0.0/8", "224.0.0.0/4", "255.255.255.255", "::", "::1",
                               "ff00::/8", "fe80::/10"}))
            return Fate::martian_source;
        if (within(key.dst(), {"0.0.0.0", "127.0.0.0/8", "169.254.0.0/16", "224.0.0.0/4", "255.255.255.255",
                               "::", "::1", "ff00::/8", "fe80::/10"}) ||
            is_broadcast(key.dst()))
            return Fate::martian_destination;
        if (action != config::Action::forward) return stopped;
        return route_of(key, rule, hops);
    }

    /// Likewise, by the rule's `via` or the routes alone.
    packet::Fate route_of(const packet::FlowKey& key, const config::Rule* rule,
                          std::vector<route::NextHop>& hops) const {
        using packet::Fate;
        const std::vector<config::RouteTarget> routes = longest_routes(key.dst());
        std::vector<std::vector<config::RouteTarget>> choices{routes};
        if (rule && (rule->via_default || !rule->via.empty())) {
            choices = {rule->via_default ? only_by(*rule->via_default, default_routes(key.family()))
                                         : std::vector{config::RouteTarget{rule->via}}};
            if (rule->falls_back) choices.push_back(routes);
        }
        for (const bool takes_silent : {false, true})
            for (const auto& targets : choices)
                if (first_paths(targets, takes_silent, hops) == Fate::forward) return Fate::forward;
        return first_paths(choices[0], true, hops);
    }

    /// The paths by one interface to an address: those of its own routes, or else of the default routes.
    [[nodiscard]] std::vector<route::NextHop> paths_by(packet::InterfaceId out,
                                                       const packet::IpAddress& dst) const {
        std::vector<route::NextHop> hops;
        if (first_paths(only_by(out, longest_routes(dst)), true, hops) != packet::Fate::forward)
            first_paths(only_by(out, default_routes(dst.family)), true, hops);
        return hops;
    }

    [[nodiscard]] config::ReversePath reverse_path(const packet::FlowKey& key) const {
        using enum config::ReversePath;
        if (within(key.src(), {"0.0.0.0", "::", "fe80::/10"})) return by_ingress;
        packet::FlowKey back = key.reversed();
        back.src_head = 0x09090909;
        const config::Rule forwards;
        std::vector<route::NextHop> hops;
        if (fate_of(back, &forwards, hops) != packet::Fate::forward) return none;
        return std::ranges::count(hops, key.in, &route::NextHop::interface) != 0 ? by_ingress : elsewhere;
    }

    [[nodiscard]] bool is_own(const packet::FlowKey& key) const {
        if (const auto mac = config_.mac_of(key.in); mac && key.dst() == packet::link_local_of(*mac))
            return true;
        for (std::size_t id = 0; id < config_.interfaces.size(); ++id) {
            if (key.dst().is_link_local() && id != static_cast<std::size_t>(key.in)) continue;
            if (within(key.dst(), {"fe80::"})) return true;
            for (const packet::Prefix& own : config_.interfaces[id].addresses) {
                const bool has_anycast = own.address.family == packet::Family::ipv6 && own.length < 127;
                if (own.address == key.dst() || (has_anycast && own.network().address == key.dst()))
                    return true;
            }
        }
        return false;
    }

private:
    /// Sets `hops` to the usable paths of the first target that has any.
    packet::Fate first_paths(const std::vector<config::RouteTarget>& targets, bool takes_silent,
                             std::vector<route::NextHop>& hops) const {
        using packet::Fate;
        for (const config::RouteTarget& target : targets) {
            if (target.blackhole()) return Fate::blackhole;
            for (const config::OnLink& via : target.via)
                if (takes_silent || std::ranges::count(outages_.silent, via) == 0)
                    hops.push_back({via.interface, via.address});
            if (target.via.empty()) hops.push_back({*target.link, std::nullopt});
            std::erase_if(hops,
                          [&](const auto& hop) { return std::ranges::count(outages_.down, hop.interface); });
            if (!hops.empty()) return Fate::forward;
        }
        return targets.empty() ? Fate::no_route : Fate::link_down;
    }

    static std::vector<config::RouteTarget> only_by(packet::InterfaceId out,
                                                    std::vector<config::RouteTarget> targets) {
        for (config::RouteTarget& target : targets)
            std::erase_if(target.via, [&](const config::OnLink& via) { return via.interface != out; });
        std::erase_if(targets, [&](const config::RouteTarget& target) {
            return target.via.empty() && target.link != out;
        });
        return targets;
    }

    [[nodiscard]] std::vector<config::RouteTarget> default_routes(packet::Family family) const {
        return longest_routes({family}, 0);
    }

    static bool within(const packet::IpAddress& address, std::initializer_list<const char*> prefixes) {
        return std::any_of(prefixes.begin(), prefixes.end(),
                           [&](const char* text) { return packet::Prefix::parse(text)->contains(address); });
    }

    [[nodiscard]] bool is_broadcast(const packet::IpAddress& dst) const {
        if (dst.family != packet::Family::ipv4) return false;
        const std::uint32_t number = packet::load_be32(dst.bytes.data());
        for (const config::Interface& interface : config_.interfaces) {
            for (const packet::Prefix& subnet : interface.addresses)
                if (subnet.length < 31 && subnet.contains(dst) && ~number << subnet.length == 0) return true;
        }
        return false;
    }

    /// The routes with the longest prefix that matches, the most preferred first.
    [[nodiscard]] std::vector<config::RouteTarget> longest_routes(const packet::IpAddress& dst,
                                                                  int most_bits = 128) const {
        std::multimap<std::uint32_t, config::RouteTarget> by_metric;
        int longest = -1;
        const auto consider = [&](const packet::Prefix& prefix, const config::RouteTarget& target,
                                  std::uint32_t metric = 0) {
            if (prefix.length < longest || prefix.length > most_bits || !prefix.contains(dst)) return;
            if (prefix.length > longest) by_metric.clear();
            longest = prefix.length;
            by_metric.emplace(metric, target);
        };
        for (std::size_t id = 0; id < config_.interfaces.size(); ++id) {
            for (const packet::Prefix& subnet : config_.interfaces[id].addresses)
                consider(subnet, {.link = static_cast<packet::InterfaceId>(id)});
        }
        for (const auto& list : config_.routes)
            for (const config::Route& route : list->routes)
                consider(route.prefix, list->targets[route.target], route.metric);
        std::vector<config::RouteTarget> best;
        for (const auto& [metric, target] : by_metric) best.push_back(target);
        return best;
    }

    config::Config config_;
    route::Outages outages_;
};

}  // namespace sluice::test
