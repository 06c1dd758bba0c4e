#include "sluice/stats/history.hpp"

#include <algorithm>
#include <utility>

namespace sluice::stats {
namespace {

using counters::Totals;

bool cache_has_changed(const Totals& then, const Totals& now) {
    return then.config && (then.config->cache != now.config->cache || then.config->hash != now.config->hash);
}

}  // namespace

void History::record(const Totals& totals) {
    const std::lock_guard lock{mutex_};
    if (cache_has_changed(latest_, totals)) window_ = {latest_.policies};
    if (totals.all.lookups() != latest_.all.lookups()) window_.push_back(totals.policies);
    if (window_.size() > hit_rate_periods + 1) window_.pop_front();
    before_latest_ = std::exchange(latest_, totals);
}

HitRates History::hit_rates(const Totals& now) const {
    const std::lock_guard lock{mutex_};
    ByPolicy start = cache_has_changed(latest_, now) ? latest_.policies : window_.front();
    HitRates rates;
    for (const std::string& policy : reported_policies(*now.config)) {
        counters::PolicyTotals recent = policy_totals(now, policy);
        if (const counters::PolicyTotals& then = start[policy]; recent.lookups > then.lookups) {
            recent = {recent.lookups - then.lookups, recent.hits - then.hits};
        }
        rates[policy] = std::clamp(recent.hit_rate(), 0.0, 1.0);  // A shadow's estimate can overshoot.
    }
    return rates;
}

Totals History::baseline(const Totals& now) const {
    std::unique_lock lock{mutex_};
    const bool old_enough = std::chrono::duration<double>{2 * (now.seconds - latest_.seconds)} >= period;
    Totals then = old_enough ? latest_ : before_latest_;
    lock.unlock();
    then.workers.resize(now.workers.size());
    then.ports.resize(now.ports.size());
    const std::vector<counters::PortTotals> old_vlans = std::exchange(then.vlans, now.vlans);
    for (counters::PortTotals& vlan : then.vlans) {
        const auto old = std::ranges::find(old_vlans, vlan.interface, &counters::PortTotals::interface);
        if (old != old_vlans.end()) vlan = *old;
    }
    if (then.config && then.config->rules != now.config->rules)
        then.rules = match_by_name(then.rules, *then.config->rules, *now.config->rules);
    then.rules.resize(now.rules.size());
    then.config = now.config;
    return then;
}

}  // namespace sluice::stats
