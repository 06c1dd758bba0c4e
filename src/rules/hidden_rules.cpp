#include "sluice/rules/hidden_rules.hpp"

#include <algorithm>

#include "sluice/rules/covering_rules.hpp"

namespace sluice::rules {
namespace {

using config::Rule;

/// Whether a packet that matches the rule's fields never meets the next rule.
bool is_final(const Rule& rule) {
    return !rule.has_live_tests() &&
           (decides(rule.action) || info(rule.action).next == config::Next::after_jump);
}

void find_in_chain(std::span<const Rule> chain, std::vector<HiddenRule>& hidden) {
    std::vector<MatchSet> all, final;
    all.reserve(chain.size());
    final.reserve(chain.size());
    for (const Rule& rule : chain) {
        MatchSet set{rule};
        if (set.addresses[0].src.empty() && set.addresses[1].src.empty()) continue;
        if (is_final(rule)) final.push_back(set);
        all.push_back(std::move(set));
    }
    const std::vector<const MatchSet*> covering = find_first_covering(final, all);
    for (std::size_t i = 0; i < all.size(); ++i)
        if (covering[i] != nullptr && covering[i]->rule < all[i].rule)
            hidden.push_back({all[i].rule, covering[i]->rule});
}

}  // namespace

std::vector<HiddenRule> find_hidden_rules(std::span<const Rule> rules) {
    std::vector<HiddenRule> hidden;
    for (auto first = rules.begin(); first != rules.end();) {
        const auto last =
            std::find_if(first, rules.end(), [&](const Rule& rule) { return rule.chain != first->chain; });
        find_in_chain({first, last}, hidden);
        first = last;
    }
    return hidden;
}

}  // namespace sluice::rules
