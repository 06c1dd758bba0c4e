#include "sluice/classify/rule_set.hpp"

#include <algorithm>
#include <map>

namespace sluice::classify {
namespace {

template <class Field>
bool same_in(Field config::Rule::* field, const RuleClass& a, const RuleClass& b) {
    return std::equal(a.rules.begin(), a.rules.end(), b.rules.begin(), b.rules.end(),
                      [&](const config::Rule* x, const config::Rule* y) { return x->*field == y->*field; });
}

std::shared_ptr<const rules::RuleIndex> index_for(const RuleClass& rules, const RuleClass* previous,
                                                  eal::Heap heap) {
    if (previous && same_in(&config::Rule::match, rules, *previous)) return previous->index;
    return std::make_shared<rules::RuleIndex>(rules.rules, heap);
}

}  // namespace

RuleSet::RuleSet(const config::Config& config, eal::Heap heap, const RuleSet* previous)
    : all(config.rules), default_action(config.default_action) {
    std::map<std::vector<config::OnLink>, std::uint32_t> vias;
    outcomes.push_back({{.fate = info(default_action).of_default}});
    for (const config::Rule& rule : *all) {
        Outcome outcome{{.rule = static_cast<RuleId>(outcomes.size()), .fate = info(rule.action).of_rule}};
        if (rule.dscp && transmits(rule.action)) outcome.verdict.dscp = static_cast<std::uint8_t>(*rule.dscp);
        if (!rule.via.empty()) {
            outcome.via = vias.try_emplace(rule.via, targets.size()).first->second;
            if (outcome.via == targets.size()) targets.push_back({.via = rule.via});
        }
        RuleClass& its_class = rule.payload ? payload : header;
        its_class.rules.push_back(&rule);
        its_class.outcomes.push_back(outcome);
        outcomes.push_back(outcome);
    }
    for (RuleClass* each : {&header, &payload}) each->outcomes.push_back(outcome_of(RuleId::none));

    // The patterns come first, so that a bad one is reported before seconds go into the other rules.
    if (previous && same_in(&config::Rule::payload, payload, previous->payload))
        patterns = previous->patterns;
    else if (!payload.rules.empty())
        patterns = std::make_shared<inspect::Patterns>(payload.rules);
    payload.index = index_for(payload, previous ? &previous->payload : nullptr, heap);
    header.index = index_for(header, previous ? &previous->header : nullptr, heap);
}

}  // namespace sluice::classify
