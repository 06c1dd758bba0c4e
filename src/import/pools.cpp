// iptables spreads connections over n hosts with n DNAT rules, of which the first takes one connection in n,
// the second one in n - 1, and so on. A config has one entry with a list of hosts.

#include <cmath>
#include <utility>

#include "features.hpp"
#include "firewall.hpp"

namespace sluice::import {
namespace {

bool is_pool_member(const Rule& rule) {
    return rule.target == Target::dnat && rule.unsupported.empty() && !rule.limit;
}

/// Whether `rule` takes an even share for itself from the packets of `pool`, which follows it.
bool joins_pool(const Rule& rule, const Rule& pool) {
    const double even_share = 1.0 / static_cast<double>(pool.hosts.size() + 1);
    return is_pool_member(rule) && is_pool_member(pool) && std::abs(rule.share / even_share - 1) < 0.02 &&
           implies(rule.cases, pool.cases) && implies(pool.cases, rule.cases);
}

}  // namespace

void merge_pools(Firewall& firewall) {
    for (auto& [key, chain] : firewall.chains) {
        std::vector<Rule> parts = std::exchange(chain.rules, {});
        std::vector<Rule>& reversed = chain.rules;
        for (; !parts.empty(); parts.pop_back()) {
            Rule& rule = parts.back();
            const bool is_whole = parts.size() == 1 || parts.end()[-2].origin != rule.origin;
            if (rule.share < 1 && is_whole && !reversed.empty() && joins_pool(rule, reversed.back())) {
                const Rule& pool = reversed.back();
                rule.hosts.insert(rule.hosts.end(), pool.hosts.begin(), pool.hosts.end());
                rule.translated.insert(rule.translated.end(), pool.translated.begin(), pool.translated.end());
                if (rule.ports.empty()) rule.ports = pool.ports;
                rule.caveats.insert(caveats::pool);
                reversed.pop_back();
            } else if (rule.share < 1 && rule.unsupported.empty()) {
                rule.unsupported = feature_of("the match", "statistic");
            }
            reversed.push_back(std::move(rule));
        }
        std::ranges::reverse(reversed);
    }
}

}  // namespace sluice::import
