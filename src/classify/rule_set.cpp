#include "sluice/classify/rule_set.hpp"

#include <algorithm>
#include <map>

#include <fmt/core.h>

#include "sluice/eal/clock.hpp"
#include "sluice/rules/rule_expansion.hpp"

namespace sluice::classify {
namespace {

using RuleList = std::vector<const config::Rule*>;

/// So that a flood on one rule leaves the others their lines.
constexpr config::Rate lines_of_one_rule{.per_second = 100, .burst = 100};

template <class Field>
bool same_in(Field config::Rule::* field, const RuleList& a, const RuleList& b) {
    return std::ranges::equal(
        a, b, [&](const config::Rule* x, const config::Rule* y) { return x->*field == y->*field; });
}

/// The rules of each chain, by its name. The main list has none, and so comes first.
std::map<std::string_view, RuleList> lists_of(const std::vector<config::Rule>& all) {
    std::map<std::string_view, RuleList> lists{{"", {}}};
    for (const config::Rule& rule : all) {
        if (!rule.payload) lists[rule.chain].push_back(&rule);
        if (rule.action == config::Action::jump) lists[rule.jump];
    }
    return lists;
}

bool sees_each(const config::Rule& rule) {
    return !decides(rule.action) || rule.has_live_tests() || !rule.additions.empty();
}

class ChainBuilder {
public:
    ChainBuilder(const RuleSet& set, eal::Heap heap) : set_(set), heap_(heap) {}

    /// `previous` are chains whose index this one may share.
    Chain build(const RuleList& list, bool needs_index, std::span<const Chain> previous) {
        // One block is quicker than a block and an index, and far smaller.
        const bool use_index = needs_index || list.size() > rules::RuleBlock::capacity;
        Chain chain;
        RuleList others;
        for (const config::Rule* rule : list) {
            if (use_index && admit_to_index(*rule)) {
                chain.indexed.push_back(rule);
                chain.outcomes.push_back(set_.outcome_of(set_.id_of(rule)));
            } else {
                others.push_back(rule);
                chain.others.push_back(set_.id_of(rule));
            }
        }
        chain.outcomes.push_back(set_.outcome_of(RuleId::none));
        for (std::span rest{others}; !rest.empty();) {
            const std::size_t count = std::min(rest.size(), rules::RuleBlock::capacity);
            chain.blocks.emplace_back(rest.first(count));
            rest = rest.subspan(count);
        }
        if (!needs_index && chain.indexed.empty()) return chain;
        const auto same = std::ranges::find_if(previous, [&](const Chain& old) {
            return old.index && same_in(&config::Rule::match, old.indexed, chain.indexed);
        });
        chain.index =
            same != previous.end() ? same->index : std::make_shared<rules::RuleIndex>(chain.indexed, heap_);
        return chain;
    }

private:
    bool admit_to_index(const config::Rule& rule) {
        const std::optional<std::size_t> boxes = rules::boxes_for(rule);
        if (!boxes || sees_each(rule) || *boxes - 1 > spare_boxes_) return false;
        spare_boxes_ -= *boxes - 1;
        return true;
    }

    const RuleSet& set_;
    eal::Heap heap_;
    std::size_t spare_boxes_ = 1'000'000;  ///< Beyond one for each rule.
};

void add_outcomes(RuleSet& set) {
    std::map<std::vector<config::OnLink>, std::uint16_t> vias;
    set.outcomes.push_back({Verdict{.fate = info(set.default_action).of_default}});
    for (const config::Rule& rule : *set.all) {
        Outcome outcome{Verdict{.rule = set.id_of(&rule), .fate = info(rule.action).of_rule}};
        if (rule.dscp && !is_drop(outcome.verdict.fate))
            outcome.verdict.dscp = static_cast<std::uint8_t>(*rule.dscp);
        if (rule.has_via()) {
            outcome.hop_mask = no_sole_hop;
            outcome.via = vias.try_emplace(rule.via, set.targets.size()).first->second;
            if (outcome.via == set.targets.size()) set.targets.push_back({.via = rule.via});
        }
        set.outcomes.push_back(outcome);
    }
}

LiveSet live_set_for(const std::string& name, const config::DynamicSet& settings, const RuleSet* previous) {
    if (previous != nullptr && previous->dynamic_sets.contains(name)) {
        const LiveSet& old = previous->dynamic_sets.at(name);
        if (old.settings.max == settings.max) return {settings, old.entries};
        if (const std::size_t size = old.entries->sweep(eal::time_now()); size > settings.max)
            throw InputError(
                fmt::format("the set {} has {} entries, more than its new 'max': raise that, or "
                            "first remove entries with `sluice set del` or `sluice set flush`",
                            quote(name), size));
    }
    return {settings, std::make_shared<rules::DynamicSet>(name, settings, eal::time_now())};
}

/// All of a rule's Step but its chain and its limiter.
Step step_for(const config::Rule& rule, const RuleSet& set) {
    Step step{.next = info(rule.action).next, .guard = Guards::of(rule), .sees_each = sees_each(rule)};
    for (const config::SetTest& test : rule.set_tests) {
        step.matches_typical &= test.negated;
        step.set_tests.push_back({&test});
        for (const std::string& name : test.dynamic)
            step.set_tests.back().sets.push_back(set.dynamic_sets.at(name).entries.get());
    }
    for (const auto& [side, name] : rule.additions)
        step.additions.push_back({side, &set.dynamic_sets.at(name)});
    if (const auto& connections = rule.connection_limit) {
        step.matches_typical &= !connections->over;
        step.count_tag = std::hash<std::string>{}(rule.name);
    }
    if (rule.limit) step.matches_typical &= !rule.limit->over;
    step.drops_atypical = !step.matches_typical && decides(rule.action) && !transmits(rule.action);
    if (rule.log) step.log_limiter = std::make_unique<rules::RateLimiter>(lines_of_one_rule);
    return step;
}

void add_steps(RuleSet& set, const std::map<std::string_view, RuleList>& lists, const RuleSet* previous) {
    std::map<std::string_view, std::uint32_t> chain_numbers;
    for (const auto& [name, list] : lists) chain_numbers.emplace(name, chain_numbers.size());
    std::map<std::string_view, std::shared_ptr<rules::Limiter>> old_limiters;
    for (std::size_t id = 1; previous != nullptr && id < previous->steps.size(); ++id)
        if (const auto& limiter = previous->steps[id].limiter)
            old_limiters[previous->rule(static_cast<RuleId>(id)).name] = limiter;

    set.steps.resize(1);
    for (const config::Rule& rule : *set.all) {
        Step& step = set.steps.emplace_back(step_for(rule, set));
        step.chain = chain_numbers[rule.jump];
        if (rule.limit) {
            step.limiter = old_limiters[rule.name];
            if (!step.limiter || !step.limiter->serves(*rule.limit))
                step.limiter = std::make_shared<rules::Limiter>(*rule.limit);
        }
        if ((step.guard != 0 || step.sees_each) && !set.checklists) {
            set.checklists = std::make_unique<Checklists>();
            set.guards.emplace(*set.all);
        }
        set.uses_routes |= rule.uses(config::Source::route);
        set.checks_rpf |= rule.checks_rpf();
        set.counts_connections |= rule.connection_limit.has_value();
        set.logs |= rule.log;
    }
}

}  // namespace

RuleSet::RuleSet(std::shared_ptr<const std::vector<config::Rule>> list_of_all, config::Action otherwise,
                 eal::Heap heap, const RuleSet* previous,
                 const std::map<std::string, config::DynamicSet>& sets)
    : all(std::move(list_of_all)), default_action(otherwise) {
    for (const auto& [name, settings] : sets)
        dynamic_sets.emplace(name, live_set_for(name, settings, previous));
    const std::map<std::string_view, RuleList> lists = lists_of(*all);
    add_outcomes(*this);
    add_steps(*this, lists, previous);
    for (const config::Rule& each : *all)
        if (each.payload) payload_rules.push_back(&each);

    // The patterns come first, so that a bad one is reported before seconds go into the other rules.
    const auto same_payload = [&](auto field) {
        return previous && same_in(field, payload_rules, previous->payload_rules);
    };
    if (same_payload(&config::Rule::payload))
        patterns = previous->patterns;
    else if (!payload_rules.empty())
        patterns = std::make_shared<inspect::Patterns>(payload_rules);

    ChainBuilder builder{*this, heap};
    // Inspected flows are kept for as long as this index stays the same one.
    const bool same_headers = same_payload(&config::Rule::match) && same_payload(&config::Rule::excluded);
    payload = builder.build(payload_rules, true,
                            same_headers ? std::span{&previous->payload, 1} : std::span<const Chain>{});
    for (const auto& [name, list] : lists)
        chains.push_back(builder.build(list, name.empty(),
                                       previous ? std::span{previous->chains} : std::span<const Chain>{}));
}

bool RuleSet::is_compatible(const config::Config& config) const {
    const auto same_set = [](const auto& live, const auto& wanted) {
        return live.first == wanted.first && live.second.settings == wanted.second;
    };
    return all == config.rules && default_action == config.default_action &&
           std::ranges::equal(dynamic_sets, config.dynamic_sets, same_set);
}

}  // namespace sluice::classify
