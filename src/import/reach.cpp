#include "reach.hpp"

#include <fmt/format.h>

#include "sluice/config/limits.hpp"

namespace sluice::import {

Effects& Effects::operator|=(const Effects& other) {
    for (const auto flag :
         {&Effects::accepts, &Effects::drops, &Effects::rejects, &Effects::observes, &Effects::rewrites,
          &Effects::sets_dscp, &Effects::reads_dscp, &Effects::reads_state})
        this->*flag |= other.*flag;
    return *this;
}

// NOLINTBEGIN(misc-no-recursion): config::limits::chain_depth bounds it
Effects Reach::of_chain(const std::string& key, std::size_t depth) {
    if (const auto found = known_.find(key); found != known_.end()) return found->second;
    const Effects effects = of_rules(firewall_.chains.at(key).rules, depth);
    return known_[key] = effects;
}

Effects Reach::of_rules(std::span<const Rule> rules, std::size_t depth) {
    Effects effects;
    for (const Rule& rule : rules) {
        if (depth > config::limits::chain_depth)
            throw InputError(rule.origin->where,
                             fmt::format("chains loop, or nest deeper here than the limit of {}",
                                         config::limits::chain_depth));
        const Effects entered = rule.enters_chain() ? of_chain(rule.argument, depth + 1) : Effects{};
        if (!rule.unsupported.empty()) continue;
        effects |= entered;
        effects |= {.accepts = rule.target == Target::accept,
                    .drops = rule.target == Target::drop || rule.target == Target::reject,
                    .rejects = rule.target == Target::reject,
                    .observes = rule.log || rule.limit,
                    .rewrites = rule.dscp || rule.tcp_mss,
                    .sets_dscp = rule.dscp.has_value(),
                    .reads_dscp = rule.tests(Field::dscp),
                    .reads_state = rule.tests(Field::state)};
    }
    return effects;
}
// NOLINTEND(misc-no-recursion)

std::string Reach::consequence_of_omitting(std::span<const Rule> rules, bool returns_to_drop) {
    const Rule& rule = rules.front();
    const Effects entered = rule.enters_chain() ? of_chain(rule.argument) : Effects{};
    bool more = entered.drops || rule.target == Target::drop || rule.target == Target::reject;
    bool less = entered.accepts || rule.target == Target::accept || rule.target == Target::helper;
    if (rule.target == Target::go_back || rule.target == Target::go_to) {
        // Its packets now meet the rest of the chain.
        const Effects rest = of_rules(rules.subspan(1), 0);
        more |= rest.accepts;
        less |= rest.drops && !returns_to_drop;
    }
    if ((more && less) || rule.target == Target::unknown) return "more or less traffic may pass";
    return more ? "more traffic passes" : less ? "less traffic passes" : "the same traffic passes";
}

}  // namespace sluice::import
