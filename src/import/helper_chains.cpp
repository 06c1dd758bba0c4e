// A config's rule makes all its tests, then charges one limit, and then acts. Rules of a dump that do not fit
// this order get small chains of their own.

#include <utility>

#include <fmt/format.h>

#include "reach.hpp"

namespace sluice::import {
namespace {

/// Adds a chain with `rules` for use by `owner`, and returns its key.
std::string add_helper(Firewall& firewall, const Chain& owner, std::string_view suffix,
                       std::vector<Rule> rules) {
    std::string key = fmt::format("helper {}", firewall.chains.size());
    firewall.chains[key] = {fmt::format("{}-{}", owner.name, suffix), owner.table, owner.family,
                            std::move(rules)};
    return key;
}

/// Moves the tests of `rule`, and with `takes_limit` its limit, to a new rule that jumps nowhere yet.
Rule take_tests(Rule& rule, bool takes_limit) {
    Rule jump{.origin = rule.origin, .cases = std::exchange(rule.cases, always), .target = Target::jump};
    if (takes_limit) jump.limit = std::exchange(rule.limit, {});
    jump.caveats = rule.caveats;
    return jump;
}

/// One unsupported rule that stands for all of `parts`, and matches at least the packets that they affect.
Rule refused_whole(std::span<const Rule> parts, const std::string& problem) {
    Rule whole = parts.back();
    whole.unsupported = problem;
    whole.cases = parts.front().cases;
    // A part that only tests leaves the packets that fail the next part untouched.
    for (const Rule* part = parts.data();
         part != &parts.back() && part->guards_rest && !part->has_action() && !part->limit &&
         part[1].guards_rest && !tests_dynamic_set(whole.cases);
         ++part)
        whole.cases = both(whole.cases, part[1].cases);
    for (const Rule& part : parts) {
        whole.changes_sets |= part.changes_sets || part.addition;
        if (whole.target == Target::none && (part.dscp || part.tcp_mss)) whole.target = Target::annotate;
        if (&part != &parts.back() && !part.guards_rest && part.target != Target::none)
            whole.target = Target::unknown;
    }
    return whole;
}

/// Moves all of `guard` into the part after it, if one rule can do the work of both.
bool merge_into_next(const Rule& guard, std::span<Rule> rest) {
    Rule& next = rest.front();
    if ((rest.size() > 1 && !next.guards_rest) || next.limit || guard.target != Target::none || guard.dscp ||
        guard.tcp_mss || (guard.addition && (next.addition || tests_dynamic_set(next.cases))))
        return false;
    if (!implies(guard.cases, next.cases)) return false;
    next.cases = guard.cases;
    next.limit = guard.limit;
    next.log |= guard.log;
    if (guard.addition) next.addition = guard.addition;
    return true;
}

/// Adds the tests of `guard` to the parts after it, if a second test is sure to give the same answer.
bool repeat_tests(const Rule& guard, std::span<Rule> rest) try {
    const auto fills_set = [](const Rule& part) { return part.addition || part.changes_sets; };
    const auto excludes_dynamic_set = [](const Conditions& conditions) {
        return tests_dynamic_set({Conditions{.unwanted = conditions.unwanted}});
    };
    if (guard.limit || (std::ranges::any_of(guard.cases, excludes_dynamic_set) &&
                        (fills_set(guard) || std::any_of(rest.begin(), rest.end() - 1, fills_set))))
        return false;
    std::vector<Cases> narrowed;
    for (const Rule& part : rest) {
        narrowed.push_back(both(guard.cases, part.cases));
        if (part.guards_rest) break;
    }
    for (std::size_t i = 0; i < narrowed.size(); ++i) rest[i].cases = std::move(narrowed[i]);
    return true;
} catch (const Unsupported&) {
    return false;
}

/// A helper chain cannot make its caller return. So for such a rule the limit is moved behind the later
/// tests.
Rule with_limit_last(std::span<Rule> parts) {
    Rule& guard = parts.front();
    std::optional<Limit> limit = std::exchange(guard.limit, {});
    if (parts.size() != 2 || guard.has_action() || parts[1].limit || !repeat_tests(guard, parts.last(1)))
        return refused_whole(parts, "'return' or 'goto' after several limits or changes to sets");
    parts[1].limit = std::move(limit);
    parts[1].caveats.insert("the limit now counts only packets that match all of the rule");
    return parts[1];
}

/// Appends to `list` the rules that stand for the `parts` of one rule of `chain`.
void join(std::span<Rule> parts, Firewall& firewall, const Chain& chain, std::vector<Rule>* list) {
    const auto problem =
        std::ranges::find_if(parts, [](const Rule& part) { return !part.unsupported.empty(); });
    if (problem != parts.end()) return list->push_back(refused_whole(parts, problem->unsupported));
    for (; !parts.empty(); parts = parts.subspan(1)) {
        Rule& part = parts.front();
        const std::span<Rule> rest = parts.subspan(1);
        if (!std::exchange(part.guards_rest, false)) {
            list->push_back(std::move(part));
            continue;
        }
        if (merge_into_next(part, rest)) continue;
        if (!repeat_tests(part, rest)) {
            if (std::ranges::any_of(rest, &Rule::leaves_chain))
                return list->push_back(with_limit_last(parts));
            Rule& jump = list->emplace_back(take_tests(part, true));
            jump.argument = add_helper(firewall, chain, "matched", {});
            list = &firewall.chains.at(jump.argument).rules;
        }
        if (part.has_action()) list->push_back(std::move(part));
    }
}

/// Whether the actions of `rule` take more than one rule of a config.
bool has_several_actions(const Rule& rule) {
    return rule.target == Target::go_to || (rule.dscp && rule.target != Target::none) ||
           (rule.tcp_mss && (rule.dscp || rule.log || rule.addition || rule.target != Target::none));
}

/// Moves the rule at `index`, which returns within a limit, and the rules after it to helper chains.
void isolate_return(Firewall& firewall, Chain& chain, std::size_t index) {
    std::vector<Rule> later{std::make_move_iterator(chain.rules.begin() + index + 1),
                            std::make_move_iterator(chain.rules.end())};
    Rule limited = std::move(chain.rules[index]), enter = take_tests(limited, false);
    const Rule go_on{.origin = limited.origin,
                     .target = Target::go_to,
                     .argument = add_helper(firewall, chain, "rest", std::move(later))};
    enter.target = Target::go_to;
    enter.argument = add_helper(firewall, chain, "limit", {limited, go_on});
    chain.rules.resize(index);
    chain.rules.insert(chain.rules.end(), {enter, go_on});
}

/// Makes `rule` jump to a chain that has its actions, and unless it keeps its limit, the limit too.
Rule& move_to_helper(Firewall& firewall, const Chain& chain, Rule& rule, bool keeps_limit) {
    Rule jump = take_tests(rule, keeps_limit);
    jump.argument = add_helper(firewall, chain, "limit", {std::move(rule)});
    rule = std::move(jump);
    return firewall.chains.at(rule.argument).rules.front();
}

std::vector<Chain*> chains_of(Firewall& firewall) {
    std::vector<Chain*> chains;
    chains.reserve(firewall.chains.size());
    for (auto& [key, chain] : firewall.chains) chains.push_back(&chain);
    return chains;
}

}  // namespace

void join_parts(Firewall& firewall) {
    for (Chain* chain : chains_of(firewall)) {
        std::vector<Rule> parts = std::exchange(chain->rules, {});
        for (auto first = parts.begin(); first != parts.end();) {
            const auto end = std::find_if(first, parts.end(),
                                          [&](const Rule& part) { return part.origin != first->origin; });
            join({std::exchange(first, end), end}, firewall, *chain, &chain->rules);
        }
    }
}

void isolate_limits(Firewall& firewall) {
    Reach reach{firewall};
    for (Chain* chain : chains_of(firewall)) {
        for (std::size_t index = chain->rules.size(); index-- > 0;) {
            Rule* rule = &chain->rules[index];
            if (!rule->limit || !rule->unsupported.empty()) continue;
            if (rule->target == Target::go_to && reach.of_chain(rule->argument).decides)
                rule->target = Target::jump;
            const bool has_several_cases = both(rule->cases, of_family(chain->family)).size() > 1;
            if (rule->leaves_chain() && has_several_actions(*rule)) {
                rule->unsupported = "a limit on a 'goto' whose chain may return";
            } else if (rule->leaves_chain()) {
                if (has_several_cases) isolate_return(firewall, *chain, index);
            } else {
                if (has_several_cases) rule = &move_to_helper(firewall, *chain, *rule, false);
                if (has_several_actions(*rule)) move_to_helper(firewall, *chain, *rule, true);
            }
        }
    }
}

}  // namespace sluice::import
