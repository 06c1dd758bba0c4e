#include "sluice/classify/rule_set.hpp"

#include <algorithm>
#include <map>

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
        if (!boxes || !decides(rule.action) || rule.limit || *boxes - 1 > spare_boxes_) return false;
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
        if (!rule.via.empty()) {
            outcome.hop_mask = no_sole_hop;
            outcome.via = vias.try_emplace(rule.via, set.targets.size()).first->second;
            if (outcome.via == set.targets.size()) set.targets.push_back({.via = rule.via});
        }
        set.outcomes.push_back(outcome);
    }
}

void add_steps(RuleSet& set, const std::map<std::string_view, RuleList>& lists, const RuleSet* previous) {
    std::map<std::string_view, std::uint32_t> chain_numbers;
    for (const auto& [name, list] : lists) chain_numbers.emplace(name, chain_numbers.size());
    std::map<std::string_view, std::shared_ptr<rules::RateLimiter>> old_limiters;
    for (std::size_t id = 1; previous != nullptr && id < previous->steps.size(); ++id)
        if (const auto& limiter = previous->steps[id].limiter)
            old_limiters[previous->rule(static_cast<RuleId>(id)).name] = limiter;

    set.steps.resize(1);
    for (const config::Rule& rule : *set.all) {
        Step& step =
            set.steps.emplace_back(Step{.next = info(rule.action).next,
                                        .guard = Guards::of(rule),
                                        .sees_each = rule.limit || rule.action == config::Action::go_on ||
                                                     (rule.log && !decides(rule.action)),
                                        .chain = chain_numbers[rule.jump]});
        if (rule.limit) {
            step.limiter = old_limiters[rule.name];
            if (!step.limiter || step.limiter->rate() != rule.limit->rate)
                step.limiter = std::make_shared<rules::RateLimiter>(rule.limit->rate);
        }
        if (rule.log) step.log_limiter = std::make_unique<rules::RateLimiter>(lines_of_one_rule);
        if ((step.guard != 0 || step.sees_each) && !set.guards) set.guards.emplace(*set.all);
        set.uses_routes |= rule.uses(config::Source::route) || rule.tcp_mss;
        set.logs |= rule.log;
    }
}

}  // namespace

RuleSet::RuleSet(std::shared_ptr<const std::vector<config::Rule>> list_of_all, config::Action otherwise,
                 eal::Heap heap, const RuleSet* previous)
    : all(std::move(list_of_all)), default_action(otherwise) {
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

}  // namespace sluice::classify
