#include "sluice/rules/lost_fragments.hpp"

#include <algorithm>

#include "sluice/rules/covering_rules.hpp"

namespace sluice::rules {

const config::Rule* find_rule_that_loses_fragments(const config::Config& config) {
    if (transmits(config.default_action) || config.conntrack.enabled) return nullptr;
    std::vector<MatchSet> portless, fragments;
    for (const config::Rule& rule : *config.rules) {
        if (rule.match.fragment == true) return nullptr;
        if (!transmits(rule.action)) continue;
        if (rule.match.names_ports()) {
            fragments.emplace_back(rule).others.fragment = true;
        } else {
            portless.emplace_back(rule);
        }
    }
    const std::vector<const MatchSet*> covering = find_first_covering(portless, fragments);
    const auto lost = std::ranges::find(covering, nullptr);
    return lost == covering.end() ? nullptr : fragments[lost - covering.begin()].rule;
}

}  // namespace sluice::rules
