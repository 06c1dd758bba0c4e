#include "reach.hpp"

#include <fmt/format.h>

#include "sluice/config/limits.hpp"

namespace sluice::import {
namespace {

/// How many rules can_reach() compares in one import, and how many tests it keeps track of.
constexpr std::size_t most_steps = 200'000, most_tests = 64;

bool gives_verdict(Target target) {
    return target == Target::accept || target == Target::drop || target == Target::reject ||
           target == Target::snat || target == Target::dnat;
}

bool acts_itself(const Rule& rule) {
    return rule.dscp || rule.tcp_mss || rule.addition || rule.changes_sets ||
           (rule.target != Target::none && rule.target != Target::go_back && !rule.enters_chain());
}

std::size_t tests_in(const Cases& cases) {
    std::size_t count = 0;
    for (const Conditions& conditions : cases) count += conditions.wanted.size() + conditions.unwanted.size();
    return count;
}

}  // namespace

Effects& Effects::operator|=(const Effects& other) {
    for (const auto flag : {&Effects::accepts, &Effects::drops, &Effects::rejects, &Effects::observes,
                            &Effects::rewrites, &Effects::fills_sets, &Effects::sets_dscp,
                            &Effects::reads_dscp, &Effects::reads_state, &Effects::acts})
        this->*flag |= other.*flag;
    return *this;
}

Consequence& Consequence::operator|=(const Consequence& other) {
    for (const auto flag :
         {&Consequence::more, &Consequence::less, &Consequence::translation, &Consequence::marks})
        this->*flag |= other.*flag;
    return *this;
}

std::string Consequence::text() const {
    const std::string traffic = more && less ? "more or less traffic may pass"
                                : more       ? "more traffic passes"
                                : less       ? "less traffic passes"
                                             : "";
    if (marks)
        return "packets lose a mark that may steer their routing or queueing" +
               (traffic.empty() ? "" : ", and " + traffic);
    if (translation) return "translations change, so " + traffic;
    return traffic.empty() ? "the same traffic passes" : traffic;
}

// NOLINTBEGIN(misc-no-recursion): config::limits::chain_depth bounds it
Effects Reach::of_chain(const std::string& key, std::size_t depth) {
    if (const auto found = known_.find(key); found != known_.end()) return found->second;
    const Effects effects = of_rules(firewall_.chains.at(key).rules, depth);
    return known_[key] = effects;
}

Effects Reach::of_rules(std::span<const Rule> rules, std::size_t depth) {
    Effects effects;
    bool may_return = false;
    for (const Rule& rule : rules) {
        if (depth > config::limits::chain_depth)
            throw InputError(rule.origin->where,
                             fmt::format("chains loop, or nest deeper here than the limit of {}",
                                         config::limits::chain_depth));
        const Effects entered = rule.enters_chain() ? of_chain(rule.argument, depth + 1) : Effects{};
        effects.acts |= entered.acts || acts_itself(rule);
        may_return |= rule.leaves_chain() && !entered.decides;
        if (!rule.unsupported.empty()) continue;
        effects.decides |= !may_return && !rule.limit && is_always(rule.cases) &&
                           (gives_verdict(rule.target) || entered.decides);
        effects |= entered;
        effects |= {.accepts = rule.target == Target::accept,
                    .drops = rule.target == Target::drop || rule.target == Target::reject,
                    .rejects = rule.target == Target::reject,
                    .observes = rule.log || rule.limit || rule.addition || tests_dynamic_set(rule.cases),
                    .rewrites = rule.dscp || rule.tcp_mss,
                    .fills_sets = rule.addition.has_value(),
                    .sets_dscp = rule.dscp.has_value(),
                    .reads_dscp = rule.tests(Field::dscp),
                    .reads_state = rule.tests(Field::state) || (rule.limit && rule.limit->rate.empty())};
    }
    return effects;
}

/// Goes from `place` back to the start of `root`, and takes from `packets` those that leave the path on the
/// way. `is_steady` holds until a rule is passed that may change the DSCP or a set. From there on, tests of
/// those say nothing about the packet at `place`.
bool Reach::search_back(const Chain& root, Place place, Cases packets, bool is_steady) {
    const auto can_compare = [&](const Rule& rule) {
        return !rule.tests_original_destination() &&
               (is_steady || !(rule.tests(Field::dscp) || tests_dynamic_set(rule.cases)));
    };
    for (const Rule* rule = place.rule; rule != place.chain->rules.data() && !packets.empty();) {
        if (++steps_ > most_steps) return true;
        --rule;
        if (!ends_chain(*rule) || rule->limit || !rule->unsupported.empty()) {
            const Effects effects = of_rules({rule, 1}, 0);
            is_steady &=
                !effects.fills_sets && !effects.sets_dscp && !(effects.acts && !rule->unsupported.empty());
        } else if (can_compare(*rule)) {
            std::optional<Cases> rest = difference(packets, rule->cases);
            if (rest && tests_in(*rest) <= most_tests) packets = std::move(*rest);
        }
    }
    if (packets.empty() || place.chain == &root) return !packets.empty();
    const auto [first, end] = callers_.equal_range(place.chain);
    return std::any_of(first, end, [&](const auto& entry) {
        const Rule& jump = *entry.second.rule;
        const bool is_still_steady = is_steady && !jump.addition && !jump.dscp;
        return ++steps_ > most_steps ||
               search_back(root, entry.second,
                           is_still_steady && can_compare(jump) ? both(packets, jump.cases) : packets,
                           is_still_steady);
    });
}
// NOLINTEND(misc-no-recursion)

bool Reach::ends_chain(const Rule& rule) {
    return gives_verdict(rule.target) || rule.leaves_chain() ||
           (rule.enters_chain() && of_chain(rule.argument).decides);
}

bool Reach::can_reach(const BaseChain& base, const Chain& chain, const Rule& rule, const Cases& packets) try {
    if (callers_.empty()) {
        for (const BaseChain& each : firewall_.bases) of_chain(each.key);  // Refuses loops.
        for (const auto& [key, effects] : known_) {
            const Chain& caller = firewall_.chains.at(key);
            for (const Rule& jump : caller.rules)
                if (jump.enters_chain())
                    callers_.emplace(&firewall_.chains.at(jump.argument), Place{&caller, &jump});
        }
    }
    return search_back(firewall_.chains.at(base.key), {&chain, &rule},
                       both(both(packets, of_family(base.family)), rule.cases), true);
} catch (const Unsupported&) {
    return true;
}

bool Reach::only_observes(const Rule& rule) {
    return !rule.leaves_chain() && !of_rules({&rule, 1}, 0).acts;
}

Consequence Reach::consequence_of_omitting(std::span<const Rule> rules, bool returns_to_drop) {
    const Rule& rule = rules.front();
    const Effects entered = rule.enters_chain() ? of_chain(rule.argument) : Effects{};
    Consequence result{
        .more = entered.drops || rule.target == Target::drop || rule.target == Target::reject,
        .less = entered.accepts || rule.target == Target::accept || rule.target == Target::helper,
        .marks = rule.target == Target::mark};
    if (rule.leaves_chain()) {
        // Its packets now meet the rest of the chain.
        const Effects rest = of_rules(rules.subspan(1), 0);
        result |= {.more = rest.accepts, .less = rest.drops && !returns_to_drop};
    }
    // An entered chain that acts in no known way has unsupported rules.
    const bool is_unknown = entered.acts && !entered.accepts && !entered.drops && !entered.rewrites;
    if (rule.target == Target::unknown || rule.changes_sets || rule.addition || entered.fills_sets ||
        is_unknown)
        result.more = result.less = true;
    return result;
}

}  // namespace sluice::import
