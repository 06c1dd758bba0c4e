#include "sluice/classify/steering.hpp"

#include <algorithm>
#include <tuple>

#include "sluice/classify/rule_effects.hpp"

namespace sluice::classify {
namespace {

using packet::Fate;
using route::Health;
using route::HopId;
using Selection = route::NextHopGroups::Selection;

/// The gateways, and the links without gateways, that some traffic may take.
using Exits = std::set<route::NextHop>;

bool has_via(const Tables& tables, RuleId rule) {
    return tables.rule_set().outcome_of(rule).via != Outcome::by_route;
}

/// The position of a rule's gateways among the targets of Tables::groups().
std::uint32_t via_target(const Tables& tables, RuleId rule) {
    return tables.fib().targets().size() + tables.rule_set().outcome_of(rule).via;
}

/// Likewise for the route to a packet's destination, if there is one.
std::optional<std::uint32_t> route_target(const Tables& tables, const packet::FlowKey& key) {
    const std::uint32_t code = tables.fib().find(key);
    if (code < route::Fib::first_target) return std::nullopt;
    return code - route::Fib::first_target;
}

/// Visits each path that a rule's `via` names for packets of one family.
void for_each_via_path(const Tables& tables, RuleId rule, packet::Family family, auto visit) {
    const route::NextHopGroups& groups = tables.groups();
    const std::optional<packet::InterfaceId> uplink = tables.rule(rule).via_default;
    if (!uplink) return groups.for_each_path(via_target(tables, rule), visit);
    for (const std::uint32_t target : tables.fib().defaults(family)) {
        groups.for_each_path(target, [&](HopId hop) {
            if (groups.next_hop(hop).interface == *uplink) visit(hop);
        });
    }
}

bool via_names(const Tables& tables, RuleId rule, packet::Family family, HopId wanted) {
    bool found = false;
    for_each_via_path(tables, rule, family, [&](HopId hop) { found |= hop == wanted; });
    return found;
}

Selection default_path(const Tables& tables, packet::InterfaceId uplink, const packet::FlowKey& key) {
    const std::optional<HopId> hop =
        tables.groups().select_on(uplink, tables.fib().defaults(key.family()), key);
    if (!hop) return {Fate::no_route};
    return {tables.groups().health(*hop) == Health::link_down ? Fate::link_down : Fate::forward, *hop};
}

/// A visitor of paths that adds each to `exits`.
auto adding_to(Exits& exits, const Tables& tables) {
    return [&exits, &tables](HopId hop) {
        const route::NextHop& next = tables.groups().next_hop(hop);
        exits.insert({next.interface, next.gateway});
    };
}

/// All that a `via` might fall back to: the gateways of the routes, and the paths of the default routes.
Exits exits_of_routes(const Tables& tables, packet::Family family) {
    Exits exits;
    for (const route::BackedTarget& each : tables.fib().targets()) {
        for (const config::OnLink& gateway : each.target.via)
            if (gateway.address.family == family) exits.insert({gateway.interface, gateway.address});
    }
    for (const std::uint32_t target : tables.fib().defaults(family))
        tables.groups().for_each_path(target, adding_to(exits, tables));
    return exits;
}

void add_gateways(const Exits& exits, std::set<config::OnLink>& gateways) {
    for (const route::NextHop& each : exits)
        if (each.gateway) gateways.insert({each.interface, *each.gateway});
}

void add_gateways_of_rules(const Tables& tables, packet::Family family, std::set<config::OnLink>& gateways) {
    const Exits fallbacks = exits_of_routes(tables, family);
    std::set<std::tuple<std::uint32_t, std::optional<packet::InterfaceId>, bool>> seen;
    for (const config::Rule& rule : tables.rules()) {
        const RuleId id = tables.rule_set().id_of(&rule);
        if (!rule.has_via() || (!rule.via.empty() && rule.via[0].address.family != family) ||
            !seen.emplace(via_target(tables, id), rule.via_default, rule.falls_back).second)
            continue;
        Exits exits;
        for_each_via_path(tables, id, family, adding_to(exits, tables));
        if (exits.size() > 1 || (rule.falls_back && !std::ranges::includes(exits, fallbacks)))
            add_gateways(exits, gateways);
    }
}

}  // namespace

Selection follow_via(const Tables& tables, RuleId rule, const packet::FlowKey& key, std::uint32_t code) {
    const route::NextHopGroups& groups = tables.groups();
    const auto works = [&](Selection path) {
        return path.fate == Fate::forward && groups.health(path.hop) == Health::up;
    };
    Selection named = groups.select(via_target(tables, rule), key);
    if (works(named)) return named;
    const config::Rule& written = tables.rule(rule);
    if (written.via_default) named = default_path(tables, *written.via_default, key);
    if (works(named) || !written.falls_back || code < route::Fib::first_target) return named;
    const Selection routed = groups.select(code - route::Fib::first_target, key);
    return works(routed) || (routed.fate == Fate::forward && named.fate != Fate::forward) ? routed : named;
}

Pin Pin::of(const Tables& tables, const packet::FlowKey& key, Verdict first) {
    if (!is_transit(first.fate) || !has_via(tables, first.rule)) return {};
    if (first.fate != Fate::forward) return {first.rule, no_sole_hop};
    return via_names(tables, first.rule, key.family(), first.hop) ? Pin{first.rule, first.hop} : Pin{};
}

Pin Pin::choose(const Tables& tables, const packet::FlowKey& routed, config::Details details,
                cache::Time now) {
    details.state = config::ConnectionState::unanswered;
    details.tcp_flags = config::TcpFlags{packet::tcp_syn};
    const packet::Summary summary{routed};
    Verdict verdict;
    RuleEffects effects{now};
    tables.judge({&summary, 1}, &details, effects, &verdict);
    if (verdict.fate == Fate::inspect) verdict = tables.final_verdict(routed, verdict, std::nullopt);
    return of(tables, routed, verdict);
}

bool Pin::holds(const Tables& tables, packet::Family family) const {
    return rule == RuleId::none ||
           (via_names(tables, rule, family, hop) && tables.groups().health(hop) == Health::up);
}

void Pin::apply(Verdict& verdict) const {
    if (rule == RuleId::none) return;
    verdict.fate = hop == no_sole_hop ? Fate::link_down : Fate::forward;
    verdict.hop = hop == no_sole_hop ? HopId{} : hop;
}

std::optional<HopId> path_by(const Tables& tables, packet::InterfaceId out, const packet::FlowKey& key) {
    if (const std::optional<std::uint32_t> target = route_target(tables, key))
        if (const std::optional<HopId> hop = tables.groups().select_on(out, {&*target, 1}, key)) return hop;
    return tables.groups().select_on(out, tables.fib().defaults(key.family()), key);
}

bool follows_routes(const Tables& tables, const packet::FlowKey& key, Verdict verdict) {
    const std::optional<std::uint32_t> target = route_target(tables, key);
    return target && tables.groups().select(*target, key).hop == verdict.hop &&
           Pin::of(tables, key, verdict).rule == RuleId::none;
}

bool has_via_rules(const Tables& tables) {
    return !tables.rule_set().targets.empty();
}

bool may_get_own_via(const Tables& tables, Verdict of_flow) {
    return has_via_rules(tables) && (of_flow.may_be_overturned != 0 || of_flow.fate == Fate::inspect);
}

std::set<config::OnLink> gateways_with_alternatives(const Tables& tables) {
    std::set<config::OnLink> gateways;
    const auto add_if_several = [&](std::initializer_list<std::uint32_t> targets) {
        Exits exits;
        for (const std::uint32_t target : targets)
            tables.groups().for_each_path(target, adding_to(exits, tables));
        if (exits.size() > 1) add_gateways(exits, gateways);
    };
    // A backup is visited with the route that it backs up. Visiting it again would take quadratic time.
    const std::vector<route::BackedTarget>& routes = tables.fib().targets();
    std::vector<bool> is_backup(routes.size());
    for (const route::BackedTarget& each : routes)
        if (each.backup) is_backup[*each.backup] = true;
    for (std::uint32_t target = 0; target < routes.size(); ++target)
        if (!is_backup[target]) add_if_several({target});
    for (const auto& [of_config, of_linux] : tables.fib().alternatives().rivals)
        add_if_several({of_config, of_linux});
    if (!has_via_rules(tables)) return gateways;
    for (const packet::Family family : {packet::Family::ipv4, packet::Family::ipv6})
        add_gateways_of_rules(tables, family, gateways);
    return gateways;
}

}  // namespace sluice::classify
