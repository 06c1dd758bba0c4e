#include "rule_parts.hpp"

#include <utility>

#include "field_text.hpp"
#include "sluice/config/values.hpp"

namespace sluice::import {
namespace {

bool allows_one_value(const Cases& cases, Field field, packet::Family family) {
    const Number width = holds_addresses(field) && family == packet::Family::ipv4 ? packet::host_mask(32) : 0;
    return std::ranges::all_of(cases, [&](const Conditions& conditions) {
        const auto found = conditions.wanted.find(field);
        if (found == conditions.wanted.end()) return false;
        const std::vector<Span>& spans = found->second->spans;
        return found->second->set.empty() && spans.size() == 1 && spans[0].high - spans[0].low == width &&
               spans == cases[0].wanted.at(field)->spans;
    });
}

}  // namespace

void add_nat_host(Rule& rule, const config::AddressRange& addresses) {
    for (const packet::IpAddress& end : {addresses.low, addresses.high})
        if (!config::is_routable(end)) throw Unsupported("a translation to " + to_string(end));
    const bool is_dnat = rule.target == Target::dnat, has_ports = is_dnat && !rule.ports.empty();
    const auto write = [&](const packet::IpAddress& end) {
        return has_ports && end.family == packet::Family::ipv6 ? '[' + to_string(end) + ']' : to_string(end);
    };
    const bool is_range = addresses.low != addresses.high;
    rule.hosts.push_back(write(addresses.low) + (is_range ? '-' + write(addresses.high) : "") +
                         (has_ports ? ':' + rule.ports : ""));
    rule.cases = both(rule.cases, of_family(addresses.low.family));
    Cases to = both(of_family(addresses.low.family), where(Field::dst, values_of({span_of(addresses)})));
    if (has_ports) {
        const config::PortRange ports = config::parse_port_range(rule.ports);
        to = both(to, where(Field::dport, values_of({{ports.low, ports.high}})));
    }
    rule.translated.insert(rule.translated.end(), to.begin(), to.end());
    if (is_dnat && (is_range || rule.hosts.size() > 1)) rule.caveats.insert(caveats::pool);
}

void RuleParts::close() {
    Rule next{.comment = open.comment, .caveats = open.caveats};
    open.guards_rest = true;
    closed.push_back(std::exchange(open, std::move(next)));
}

void RuleParts::close_if_active() {
    if (open.limit || open.log || open.dscp || open.tcp_mss || open.addition) close();
}

void RuleParts::require(const Cases& cases) {
    close_if_active();
    // A config's rule can look an address up in only one dynamic set.
    if (tests_dynamic_set(open.cases) && tests_dynamic_set(cases)) close();
    open.cases = both(open.cases, cases);
}

void RuleParts::require_before_actions(const Cases& cases) {
    if (open.limit)
        closed.push_back({.cases = std::exchange(open.cases, always),
                          .limit = std::exchange(open.limit, {}),
                          .guards_rest = true});
    open.cases = both(open.cases, cases);
}

void RuleParts::limit(Limit limit) {
    close_if_active();
    open.limit = std::move(limit);
}

void RuleParts::add(const Addition& addition, bool renews) {
    if (renews || addition.set->dynamic->timeout == 0) {
        if (open.addition) close();
        open.addition = addition;
        return;
    }
    close();
    closed.push_back({.cases = where_not(addition.side, addition.set), .addition = addition});
}

std::optional<PerAddress> RuleParts::per(const std::map<Field, std::optional<unsigned>>& keys,
                                         packet::Family family) const {
    std::optional<PerAddress> per;
    for (const auto& [field, prefix] : keys) {
        if (allows_one_value(open.cases, field, family)) continue;
        if (per || (field != Field::src && field != Field::dst))
            throw Unsupported("limits for each port, interface or pair of addresses");
        per = {field};
        if (prefix) (family == packet::Family::ipv4 ? per->ipv4_prefix : per->ipv6_prefix) = *prefix;
    }
    return per;
}

std::vector<Rule> RuleParts::finish() && {
    for (Rule& part : closed) {
        if (part.comment.empty()) part.comment = open.comment;
        part.caveats.insert(open.caveats.begin(), open.caveats.end());
    }
    if (closed.empty() || open.has_action() || open.limit || open.share < 1 || !open.unsupported.empty()) {
        closed.push_back(std::move(open));
    } else {
        closed.back().guards_rest = false;
    }
    return std::move(closed);
}

}  // namespace sluice::import
