// A rule can hide another only if it lists a source and a destination prefix around the other's first ones.
// So rules are filed under their pairs of prefixes, and only those few are compared in full.

#include "sluice/rules/hidden_rules.hpp"

#include <algorithm>
#include <map>

#include "sluice/rules/match_set.hpp"

namespace sluice::rules {
namespace {

using config::Rule;

/// Values filed under prefixes.
template <class Value>
class ByPrefix {
public:
    Value& operator[](const route::BitPrefix& prefix) { return by_length_[prefix.length][prefix.first]; }

    template <class Visit>
    void for_each_around(const route::BitPrefix& inner, Visit visit) const {
        for (const auto& [length, values] : by_length_) {
            if (length > inner.length) return;
            if (const auto at = values.find(inner.first & ~route::host_mask(length)); at != values.end())
                visit(at->second);
        }
    }

private:
    std::map<std::uint8_t, std::map<route::AddressBits, Value>> by_length_;
};

/// Where a rule is filed. One with a set or a long list goes under /0, where every search finds it.
std::vector<route::BitPrefix> places_of(const MatchSet::Side& side) {
    constexpr std::size_t longest_list = 16;
    return side.sets.empty() && side.prefixes.size() <= longest_list ? side.prefixes
                                                                     : std::vector<route::BitPrefix>(1);
}

route::BitPrefix first_of(const MatchSet::Side& side) {
    return side.prefixes.empty() ? route::BitPrefix{} : side.prefixes.front();
}

/// Whether a packet that matches the rule's fields never meets the next rule.
bool is_final(const Rule& rule) {
    return !rule.limit && (decides(rule.action) || info(rule.action).next == config::Next::after_jump);
}

class EarlierRules {
public:
    /// `set` must stay where it is.
    void add(const MatchSet& set) {
        for (std::size_t family = 0; family < filed_.size(); ++family) {
            for (const route::BitPrefix& src : places_of(set.addresses[family].src))
                for (const route::BitPrefix& dst : places_of(set.addresses[family].dst))
                    filed_[family][src][dst].push_back(&set);
        }
    }

    [[nodiscard]] const Rule* first_to_cover(const MatchSet& set) const {
        const std::size_t family = set.addresses[0].src.empty() ? 1 : 0;
        const MatchSet::Addresses& addresses = set.addresses[family];
        if (addresses.src.empty()) return nullptr;
        const Rule* first = nullptr;
        filed_[family].for_each_around(first_of(addresses.src), [&](const auto& by_dst) {
            by_dst.for_each_around(
                first_of(addresses.dst), [&](const std::vector<const MatchSet*>& candidates) {
                    const auto found =
                        std::find_if(candidates.begin(), candidates.end(),
                                     [&](const MatchSet* earlier) { return earlier->covers(set); });
                    if (found != candidates.end() && (!first || (*found)->rule < first))
                        first = (*found)->rule;
                });
        });
        return first;
    }

private:
    /// By family, source and destination.
    std::array<ByPrefix<ByPrefix<std::vector<const MatchSet*>>>, 2> filed_;
};

}  // namespace

std::vector<HiddenRule> find_hidden_rules(std::span<const Rule> rules) {
    const std::vector<MatchSet> sets(rules.begin(), rules.end());
    std::vector<HiddenRule> hidden;
    EarlierRules earlier;
    for (const MatchSet& set : sets) {
        if (set.rule != rules.data() && set.rule->chain != std::prev(set.rule)->chain) earlier = {};
        if (const Rule* by = earlier.first_to_cover(set))
            hidden.push_back({set.rule, by});
        else if (is_final(*set.rule))
            earlier.add(set);
    }
    return hidden;
}

}  // namespace sluice::rules
