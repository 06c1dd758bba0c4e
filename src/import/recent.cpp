// iptables' `recent` match keeps the times at which it saw each address. Here each distinct check of a list
// becomes a dynamic set whose timeout is the check's `--seconds`. A hit adds the address to all of the list's
// sets. For a check with `--hitcount` it does so only once the address is over a rate.

#include <fmt/format.h>

#include "features.hpp"
#include "field_text.hpp"
#include "firewall.hpp"

namespace sluice::import {
namespace {

struct RecentWindow {
    std::uint32_t seconds = 0, hits = 0;
    auto operator<=>(const RecentWindow&) const = default;
};
using RecentSets = std::map<RecentWindow, Values>;

/// The sets of each list, for the checks that forwarded packets meet.
std::map<std::string, RecentSets> sets_of_lists(const Firewall& firewall) {
    std::set<std::string> roots;
    for (const BaseChain& base : firewall.bases) roots.insert(base.key);
    std::map<std::string, RecentSets> lists;
    for (const std::string& key : firewall.chains_entered_from(roots)) {
        for (const Rule& rule : firewall.chains.at(key).rules) {
            if (!rule.recent || rule.recent->kind != RecentUse::Kind::check) continue;
            const RecentUse& use = *rule.recent;
            std::string name = use.list == "DEFAULT" ? "recent" : use.list;
            if (use.hits > 1) name += fmt::format("-{}-hits", use.hits);
            lists[use.list].try_emplace(
                {use.seconds, use.hits},
                std::make_shared<ValueList>(ValueList{.set = name, .dynamic = DynamicSet{use.seconds}}));
        }
    }
    return lists;
}

/// Matches the last of `hits` packets that come at once from one address, and those after it.
Limit limit_for(RecentWindow window, Field side) {
    constexpr std::uint64_t day = 86'400;
    const std::uint64_t allowed = window.hits - 1;
    const std::uint64_t per_day = window.seconds == 0 ? 0 : allowed * day / window.seconds;
    const auto [count, unit] = in_largest_unit(std::max<std::uint64_t>(per_day, 1),
                                               {{"s", day}, {"minute", 1440}, {"hour", 24}, {"day", 1}});
    return {.rate = fmt::format("{}/{}", count, unit),
            .burst = std::to_string(allowed),
            .over = true,
            .per = PerAddress{side}};
}

/// All hits on a list enter one chain, so that they share the buckets in it.
void expand_hit(Rule& rule, const RecentUse& use, const RecentSets& sets, const Chain& chain,
                Firewall& firewall) {
    rule.changes_sets = !sets.empty();
    if (sets.empty()) {
        if (!rule.guards_rest) rule.cases.clear();
        return;
    }
    if (sets.size() == 1 && sets.begin()->first.hits == 1) {
        rule.addition = {sets.begin()->second, use.side};
        return;
    }
    rule.target = Target::jump;
    rule.argument = fmt::format("recent {} {} {}", use.list, use.side == Field::src,
                                chain.family == packet::Family::ipv4);
    const auto [hit, is_new] = firewall.chains.try_emplace(
        rule.argument,
        Chain{"hit-" + (use.list == "DEFAULT" ? "recent" : use.list), chain.table, chain.family});
    if (!is_new) return;
    for (const auto& [window, set] : sets) {
        Rule& add =
            hit->second.rules.emplace_back(Rule{.origin = rule.origin, .addition = Addition{set, use.side}});
        if (window.hits > 1) add.limit = limit_for(window, use.side);
    }
}

/// A config cannot remove an address. Often an earlier rule has dropped every packet whose address is still
/// in the list, so the rule is narrowed to those packets, and can then be found to be unreachable.
void expand_removal(Rule& rule, const RecentUse& use, const RecentSets& sets) {
    rule.unsupported = feature_of("the option", "--remove");
    rule.changes_sets = true;
    if (rule.guards_rest) return;
    if (sets.empty()) rule.cases.clear();
    if (sets.size() == 1 && sets.begin()->first.hits == 1)
        rule.cases = both(rule.cases, where(use.side, sets.begin()->second));
}

void expand(Rule& rule, const RecentSets& sets, const Chain& chain, Firewall& firewall) try {
    const RecentUse use = *rule.recent;
    switch (use.kind) {
        case RecentUse::Kind::hit: return expand_hit(rule, use, sets, chain, firewall);
        case RecentUse::Kind::remove: return expand_removal(rule, use, sets);
        case RecentUse::Kind::check: break;
    }
    const auto set = sets.find({use.seconds, use.hits});
    if (set == sets.end()) return;  // No forwarded packet enters this chain.
    rule.cases = both(rule.cases, (use.is_negated ? where_not : where)(use.side, set->second));
} catch (const Unsupported& error) {
    rule.unsupported = error.what();
}

}  // namespace

void expand_recent(Firewall& firewall) {
    std::map<std::string, RecentSets> lists = sets_of_lists(firewall);
    for (auto& [key, chain] : firewall.chains) {
        for (Rule& rule : chain.rules)
            if (rule.recent) expand(rule, lists[rule.recent->list], chain, firewall);
    }
}

}  // namespace sluice::import
