#include "sluice/classify/guards.hpp"

#include <numeric>

#include "sluice/rules/match.hpp"

namespace sluice::classify {
namespace {

/// For each value of a field: how many rules match it and not the typical value, or the other way round.
template <class Listed, class Value>
std::vector<int> lists_that_differ(const config::MatchField<Listed, Value>& field,
                                   std::span<const config::Rule> all) {
    const auto typical = rules::numbers_of(config::Details{}.*field.detail);
    std::vector<int> steps((std::size_t{1} << 8 * sizeof(Value)) + 1);
    const auto add = [&](const config::Match& match) {
        if (!field.is_in(match)) return;
        const auto listed = rules::intervals_of(field.of(match));
        const int sign = listed.covers(typical) ? -1 : 1;
        steps[0] += sign < 0;
        for (const auto& [low, high] : listed.ranges()) {
            steps[low] += sign;
            steps[high + 1] -= sign;
        }
    };
    for (const config::Rule& rule : all) {
        add(rule.match);
        std::ranges::for_each(rule.excluded, add);
    }
    std::partial_sum(steps.begin(), steps.end(), steps.begin());
    return steps;
}

}  // namespace

Guards::Guards(std::span<const config::Rule> rules) {
    for_each_field([&](const auto& field, unsigned bit) {
        if (field.needs == config::Needs::icmp) {
            by_any_ |= 1U << bit;
            return;
        }
        for (const int lists : lists_that_differ(field, rules))
            by_value_[bit].push_back(lists != 0 ? 1U << bit : 0);
        // A TCP header that ends before its flags is parsed as having none, and must be looked at.
        if (field.needs == config::Needs::tcp) by_value_[bit][0] = 1U << bit;
        const bool in_summary = field.needs == config::Needs::tcp || field.name == "length";
        needs_ip_header_ |= !in_summary && std::ranges::count(by_value_[bit], 1U << bit) != 0;
    });
}

Guard Guards::of(const config::Rule& rule) {
    Guard guard = 0;
    for_each_field([&](const auto& field, unsigned bit) {
        if (field.is_in(rule.match) || (!rule.excluded.empty() && field.is_in(rule.excluded[0])))
            guard |= 1U << bit;
    });
    return guard;
}

[[gnu::flatten]] Guard Guards::possible_for(const packet::FlowKey& key) {
    Guard guard = always;
    for_each_field([&](const auto& field, unsigned bit) { guard |= Guard{has(field.needs, key)} << bit; });
    return guard;
}

}  // namespace sluice::classify
