#include "sluice/rules/match.hpp"

#include <algorithm>

namespace sluice::rules {
namespace {

bool is_member(const config::Set& set, const packet::IpAddress& address) {
    return set.covers({address, address});
}

template <class Value>
bool is_member(const config::Set& set, Value port) {
    return set.ports.covers(numbers_of(port));
}

bool field_matches(const auto& field, const config::Match& match, const packet::FlowKey& key) {
    if (field.source != config::Source::key || !has(field.needs, key)) return false;
    const auto value = field.from_key(key);
    return std::ranges::any_of(field.of(match), [&](const auto& listed) { return holds(listed, value); }) ||
           field.any_set(match, [&](const config::Set& set) { return is_member(set, value); });
}

}  // namespace

bool header_matches(const config::Rule& rule, const packet::FlowKey& key) {
    return config::all_match_fields([&](const auto& field) {
        return (!field.is_in(rule.match) || field_matches(field, rule.match, key)) &&
               (rule.excluded.empty() || !field_matches(field, rule.excluded[0], key));
    });
}

std::vector<route::BitPrefix> prefixes_in(const std::vector<packet::Prefix>& listed, packet::Family family) {
    if (listed.empty()) return {route::BitPrefix{}};
    std::vector<route::BitPrefix> prefixes;
    for (const packet::Prefix& prefix : listed)
        if (prefix.address.family == family) prefixes.push_back(route::BitPrefix::of(prefix));
    return prefixes;
}

}  // namespace sluice::rules
