#include "sluice/rules/lost_fragments.hpp"

#include <algorithm>

#include "sluice/rules/match_set.hpp"

namespace sluice::rules {

const config::Rule* find_rule_that_loses_fragments(const config::Config& config) {
    if (transmits(config.default_action) || config.conntrack.enabled) return nullptr;
    std::vector<MatchSet> portless;
    for (const config::Rule& rule : *config.rules) {
        if (rule.match.fragment == true) return nullptr;
        if (transmits(rule.action) && !rule.match.names_ports()) portless.emplace_back(rule);
    }
    for (const config::Rule& rule : *config.rules) {
        if (!transmits(rule.action) || !rule.match.names_ports()) continue;
        MatchSet fragments{rule};
        fragments.others.fragment = true;
        if (std::ranges::none_of(portless, [&](const MatchSet& other) { return other.covers(fragments); }))
            return &rule;
    }
    return nullptr;
}

}  // namespace sluice::rules
