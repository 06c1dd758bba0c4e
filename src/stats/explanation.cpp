#include "sluice/stats/explanation.hpp"

#include <fmt/core.h>
#include <nlohmann/json.hpp>

namespace sluice::stats {
namespace {

std::string at(const Location& where) {
    return " (" + line_of(where) + ")";
}

std::string nat_text(const std::optional<std::string>& to, const config::Rule* entry) {
    return (to ? "to " + *to : "none") +
           (entry ? ", by " + entry->name + at(entry->where) : ", for the hairpin");
}

std::string range_text(config::PortRange ports) {
    return fmt::format("{}-{}", ports.low, ports.high);
}

std::string labelled(std::string_view label, const std::string& text) {
    return fmt::format("{:<10}{}\n", label, printable(text));
}

}  // namespace

Answer::Answer(const config::Config& config, const classify::Tables& tables,
               const classify::Question& question, const classify::LearntRoutes& learnt)
    : config_(config),
      facts_(classify::explain(config, tables, question, learnt)),
      fate_(facts_.verdict.fate),
      over_limits_(question.over_limits),
      entry_(question.entry) {
    const packet::FlowKey& routed = facts_.routed;
    if (routed.dport() != question.key.dport()) {
        dnat_ = to_string(config::Endpoint{routed.dst(), routed.dport()});
    } else if (routed.dst() != question.key.dst()) {
        dnat_ = to_string(routed.dst());
    }
    if (facts_.snat.address != routed.src()) snat_ = to_string(facts_.snat.address);
    if (facts_.verdict.rule != classify::RuleId::none) rule_ = &tables.rule(facts_.verdict.rule);
    if (fate_ != packet::Fate::forward) return;
    const route::NextHop& hop = tables.next_hops()[static_cast<std::size_t>(facts_.verdict.hop)];
    hop_ = {hop.interface, hop.gateway.value_or(facts_.routed.dst())};
    paths_ = std::max<std::size_t>(1, facts_.route      ? facts_.route->target.via.size()
                                      : facts_.via_rule ? facts_.via_rule->via.size()
                                                        : 0);
}

std::string Answer::to_text() const {
    using Entry = classify::Question::Entry;
    if (entry_ == Entry::named) return verdict_lines();
    const char* grounds = entry_ == Entry::first
                              ? ", assumed as the first interface; --in NAME or --in auto chooses another"
                          : facts_.lacks_route_back
                              ? ", assumed as the first interface, because no route leads back to the source"
                              : ", by the route back to the source";
    return verdict_lines() + labelled("in", name_of(in()) + grounds);
}

std::string Answer::verdict_lines() const {
    std::string lines;
    const auto line = [&](std::string_view label, const std::string& text) {
        lines += labelled(label, text);
    };
    line("action", is_drop(fate_) ? fmt::format("drop ({})", name(fate_)) : std::string(action()));
    if (facts_.dnat) line("dnat", nat_text(dnat_, facts_.dnat));
    for (const config::Rule* step : facts_.way) {
        const std::string what = step->jump.empty() ? "by " : "to " + step->jump + ", by ";
        line(info(step->action).name, what + step->name + at(step->where));
    }
    for (const config::Rule* limited : facts_.limits)
        line("limit", (over_limits_ ? "taken to exceed that of " : "taken to be within that of ") +
                          limited->name + at(limited->where));
    for (const config::Rule* adding : facts_.adding) {
        for (const auto& [side, set] : adding->additions)
            line("adds", fmt::format("{} to {}, by {}{}", to_string(address_on(side, facts_.routed)), set,
                                     adding->name, at(adding->where)));
    }
    line("rule",
         rule_ ? rule_->name + (rule_->chain.empty() ? "" : ", in chain " + rule_->chain) + at(rule_->where)
         : facts_.way.empty() ? "none matches"
                              : "none decides");
    if (facts_.awaited)
        line("payload", "another could match " + facts_.awaited->name + at(facts_.awaited->where));
    if (const auto& route = facts_.route) {
        const std::string owner = route->subnet_of ? ", the subnet of " + name_of(*route->subnet_of) : "";
        line("route", to_string(route->prefix) + owner + at(route->where));
    } else if (hop_ && facts_.via_rule) {
        const std::string whose =
            facts_.via_rule == rule_ ? "the rule's via" : "the connection's via, by " + facts_.via_rule->name;
        line("route", whose + at(facts_.via_rule->where));
    }
    if (hop_ && facts_.route && rule_ && rule_->has_via())
        line("via", "has no gateway that works, so the route is used");
    if (!hop_) return lines;
    line("next hop", to_string(hop_->address) + " on " + name_of(hop_->interface) + origin_of_hop());
    line("marking",
         marks() ? fmt::format("DSCP {}{}", facts_.verdict.dscp, at(marker().where)) : "unchanged");
    if (facts_.snat.entry || snat_) line("snat", nat_text(snat_, facts_.snat.entry));
    if (facts_.snat.ports) line("ports", range_text(*facts_.snat.ports));
    return lines;
}

std::string Answer::origin_of_hop() const {
    const std::string share = paths_ > 1 ? fmt::format(", one of {} equal-cost paths", paths_) : "";
    if (!facts_.route) return share + (facts_.via_rule ? at(facts_.via_rule->where) : "");
    const auto& [gateways, link] = facts_.route->target;
    const bool is_own = link == hop_->interface || std::ranges::count(gateways, *hop_) != 0;
    return is_own ? share + at(facts_.route->where) : ", by a backup, because that route has no working path";
}

std::string Answer::to_json() const {
    using Json = nlohmann::ordered_json;
    const Json null;
    Json way = Json::array();
    for (const config::Rule* step : facts_.way) {
        way.push_back({{"rule", step->name},
                       {"rule_at", line_of(step->where)},
                       {"action", info(step->action).name},
                       {"chain", step->chain.empty() ? null : Json(step->chain)},
                       {"jump", step->jump.empty() ? null : Json(step->jump)}});
    }
    Json adds = Json::array();
    for (const config::Rule* adding : facts_.adding) {
        for (const auto& [side, set] : adding->additions)
            adds.push_back({{"rule", adding->name},
                            {"set", set},
                            {"address", to_string(address_on(side, facts_.routed))}});
    }
    const Json report{{"action", action()},
                      {"rule", rule_ ? Json(rule_->name) : null},
                      {"out", hop_ ? Json(name_of(hop_->interface)) : null},
                      {"reason", is_drop(fate_) ? Json(name(fate_)) : null},
                      {"rule_at", rule_ ? Json(line_of(rule_->where)) : null},
                      {"route", facts_.route ? Json(to_string(facts_.route->prefix)) : null},
                      {"route_at", facts_.route ? Json(line_of(facts_.route->where)) : null},
                      {"next_hop", hop_ ? Json(to_string(hop_->address)) : null},
                      {"paths", paths_},
                      {"dscp", marks() ? Json(facts_.verdict.dscp) : null},
                      {"awaited_rule", facts_.awaited ? Json(facts_.awaited->name) : null},
                      {"chain", rule_ && !rule_->chain.empty() ? Json(rule_->chain) : null},
                      {"way", way},
                      {"adds", adds},
                      {"dnat", dnat_ ? Json(*dnat_) : null},
                      {"snat", snat_ ? Json(*snat_) : null},
                      {"snat_ports", facts_.snat.ports ? Json(range_text(*facts_.snat.ports)) : null},
                      {"in", name_of(in())},
                      {"in_assumed", entry_ != classify::Question::Entry::named}};
    return report.dump(2, ' ', false, Json::error_handler_t::replace) + '\n';
}

}  // namespace sluice::stats
