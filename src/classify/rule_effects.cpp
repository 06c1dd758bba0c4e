#include "sluice/classify/rule_effects.hpp"

namespace sluice::classify {

using cache::BurstMask;

BurstMask RuleEffects::meet(const RuleSet& rules, RuleId id, const packet::Summary* packets, BurstMask mask) {
    const Step& step = rules.step_of(id);
    if (!already_met_.empty() && already_met_.front() == id) {
        already_met_ = already_met_.subspan(1);
        return step.matches_typical != already_met_.empty() ? mask : 0;
    }
    const config::Rule& rule = rules.rule(id);
    for (const auto& [test, sets] : step.set_tests) {
        BurstMask listed = 0;
        for (const rules::DynamicSet* set : sets) listed |= in_set(*set, test->side, packets, mask & ~listed);
        cache::for_each_packet(test->others.has_addresses() ? mask & ~listed : 0,
                               [&, &of = *test](std::size_t i) {
                                   const packet::IpAddress address = address_on(of.side, packets[i].key);
                                   listed |= BurstMask{of.others.covers({address, address})} << i;
                               });
        mask = test->negated ? mask & ~listed : listed;
    }
    if (mask != 0 && rule.connection_limit) {
        const BurstMask over = over_connections(id, mask);
        mask = rule.connection_limit->over ? over : mask & ~over;
    }
    if (mask != 0 && rule.limit) {
        const BurstMask within = within_limit(id, mask);
        mask = rule.limit->over ? mask & ~within : within;
    }
    if (mask != 0 && (step.next != config::Next::none || !step.additions.empty())) pass(id, mask);
    return mask;
}

}  // namespace sluice::classify
