#pragma once

#include <map>
#include <memory>
#include <optional>
#include <vector>

#include "sluice/classify/checklists.hpp"
#include "sluice/inspect/patterns.hpp"
#include "sluice/rules/dynamic_set.hpp"
#include "sluice/rules/limiter.hpp"
#include "sluice/rules/rule_block.hpp"
#include "sluice/rules/rule_index.hpp"

namespace sluice::classify {

/// In place of a hop that takes more to find than a look at a table. All of its bits are set.
inline constexpr route::HopId no_sole_hop{UINT16_MAX};

/// What a rule, or the lack of one, asks for.
struct Outcome {
    static constexpr std::uint16_t by_route = UINT16_MAX;
    static_assert(config::limits::next_hops < by_route);

    Verdict verdict;               ///< Without a hop.
    std::uint16_t via = by_route;  ///< A position in RuleSet::targets.
    route::HopId hop_mask{};       ///< It is ORed into the route's hop: zero, or with a `via` no_sole_hop.
};

/// A list of rules, in two parts. An index finds the first match among those that decide by the flow key
/// alone. The others are in blocks, which find every match, since a packet may have to go on after one.
struct Chain {
    std::vector<const config::Rule*> indexed;
    std::vector<Outcome> outcomes;                  ///< By rank in `index`, and then the default action.
    std::shared_ptr<const rules::RuleIndex> index;  ///< Null if it would be empty, but for the main list's.
    std::vector<RuleId> others;
    std::vector<rules::RuleBlock> blocks;
};

/// A dynamic set with its entries, which outlive a reload.
struct LiveSet {
    config::DynamicSet settings;
    std::shared_ptr<rules::DynamicSet> entries;
};

/// What a rule needs beside its Outcome.
struct Step {
    struct SetTest {
        const config::SetTest* test;
        std::vector<const rules::DynamicSet*> sets;
    };
    struct Addition {
        config::Side side;
        const LiveSet* set;
    };

    config::Next next{};
    Guard guard = 0;         ///< For a flow that reaches the rule.
    bool sees_each = false;  ///< Whether it goes on the checklist of a flow that matches its fields.
    /// Whether a packet that is within every limit and in no dynamic set passes its live tests.
    bool matches_typical = true;
    /// Whether it drops each packet for which its live tests do not answer as for a typical one.
    bool drops_atypical = false;
    std::uint32_t chain = 0;      ///< The one that it jumps to.
    std::uint64_t count_tag = 0;  ///< Names its counts for `over_connections`, also after a reload.
    std::vector<SetTest> set_tests;
    std::vector<Addition> additions;
    std::shared_ptr<rules::Limiter> limiter;
    std::unique_ptr<rules::RateLimiter> log_limiter;  ///< Set if it logs.
};

/// A config's rules, compiled. What is slow to build is shared with `previous` if it would come out the same.
/// So is each limit whose rule keeps its name and settings, and each dynamic set that keeps its name and
/// `max`.
struct RuleSet {
    RuleSet(std::shared_ptr<const std::vector<config::Rule>> list_of_all, config::Action otherwise,
            eal::Heap heap, const RuleSet* previous,
            const std::map<std::string, config::DynamicSet>& sets = {});

    /// Whether it is what that config would give.
    [[nodiscard]] bool is_compatible(const config::Config& config) const;

    [[nodiscard]] const config::Rule& rule(RuleId id) const {
        return (*all)[static_cast<std::size_t>(id) - 1];
    }
    [[nodiscard]] RuleId id_of(const config::Rule* rule) const {
        return static_cast<RuleId>(rule - all->data() + 1);
    }
    [[nodiscard]] const Outcome& outcome_of(RuleId id) const {
        return outcomes[static_cast<std::size_t>(id)];
    }
    [[nodiscard]] const Step& step_of(RuleId id) const { return steps[static_cast<std::size_t>(id)]; }
    [[nodiscard]] const Chain& main() const { return chains.front(); }

    std::shared_ptr<const std::vector<config::Rule>> all;
    std::vector<Outcome> outcomes;  ///< By RuleId, so the default action is the first.
    std::vector<Step> steps;        ///< By RuleId.
    config::Action default_action;
    std::vector<Chain> chains;  ///< The main list, without its payload rules, is the first.
    std::map<std::string, LiveSet> dynamic_sets;
    std::unique_ptr<Checklists> checklists;  ///< Null if no verdict has a checklist.
    std::optional<Guards> guards;            ///< Set with `checklists`.
    bool uses_routes = false;                ///< Whether any rule has a field that the routes give.
    bool checks_rpf = false;
    bool counts_connections = false;
    bool logs = false;

    Chain payload;
    std::vector<const config::Rule*> payload_rules;     ///< A rule's position here is its pattern's rank.
    std::shared_ptr<const inspect::Patterns> patterns;  ///< Null without payload rules.
    std::vector<config::RouteTarget> targets;
};

}  // namespace sluice::classify
