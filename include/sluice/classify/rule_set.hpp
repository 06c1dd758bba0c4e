#pragma once

#include <memory>
#include <vector>

#include "sluice/classify/verdict.hpp"
#include "sluice/inspect/patterns.hpp"
#include "sluice/rules/rule_index.hpp"

namespace sluice::classify {

/// What a rule, or the lack of one, asks for.
struct Outcome {
    static constexpr std::uint32_t by_route = UINT32_MAX;

    Verdict verdict;               ///< But for the hop.
    std::uint32_t via = by_route;  ///< A position in RuleSet::targets.
};

/// The header-only rules or the payload rules, in file order. A rule's position here is its rank.
struct RuleClass {
    std::vector<const config::Rule*> rules;
    std::vector<Outcome> outcomes;  ///< By rank, and then the default action.
    std::shared_ptr<const rules::RuleIndex> index;
};

/// A config's rules, compiled. What is slow to build is shared with `previous` if it would come out the same.
struct RuleSet {
    RuleSet(const config::Config& config, eal::Heap heap, const RuleSet* previous);

    [[nodiscard]] const Outcome& outcome_of(RuleId id) const {
        return outcomes[static_cast<std::size_t>(id)];
    }

    std::shared_ptr<const std::vector<config::Rule>> all;
    std::vector<Outcome> outcomes;  ///< By RuleId, so the default action is the first.
    config::Action default_action;
    RuleClass header;
    RuleClass payload;
    std::shared_ptr<const inspect::Patterns> patterns;  ///< Null without payload rules.
    std::vector<config::RouteTarget> targets;
};

}  // namespace sluice::classify
