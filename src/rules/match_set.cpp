#include "sluice/rules/match_set.hpp"

#include <algorithm>

#include "sluice/rules/match.hpp"

namespace sluice::rules {
namespace {

using config::Match;
using config::Needs;
using config::Set;
using packet::Family;
using packet::Protocol;

template <class Listed>
config::Range<Number> bounds_of(const Listed& listed) {
    return numbers_of(listed);
}

config::Range<route::AddressBits> bounds_of(const route::BitPrefix& prefix) {
    return {prefix.first, prefix.last()};
}

config::AddressRange bounds_of(const packet::Prefix& prefix) {
    return config::range_of(prefix);
}

/// Sorts a list and removes the values that lie inside others, so that any_includes() can search it.
template <class Listed>
void keep_outermost(std::vector<Listed>& list) {
    std::ranges::sort(list, [](const Listed& a, const Listed& b) {
        const auto first = bounds_of(a), second = bounds_of(b);
        return first.low != second.low ? first.low < second.low : first.high > second.high;
    });
    std::size_t kept = 0;
    for (const Listed& listed : list)
        if (kept == 0 || bounds_of(list[kept - 1]).high < bounds_of(listed).high) list[kept++] = listed;
    list.resize(kept);
}

void keep_outermost(Match& match) {
    config::for_each_match_field(
        [&]<class Listed, class Value>(const config::MatchField<Listed, Value>& field) {
            if constexpr (!std::is_same_v<Value, bool> && !std::is_same_v<Value, config::TcpFlags>)
                keep_outermost(match.*field.member);
        });
}

template <class Listed>
bool any_includes(std::span<const Listed> outermost, const Listed& inner) {
    const auto [low, high] = bounds_of(inner);
    const auto after =
        std::ranges::upper_bound(outermost, low, {}, [](const Listed& each) { return bounds_of(each).low; });
    return after != outermost.begin() && high <= bounds_of(*std::prev(after)).high;
}

bool any_includes(std::span<const config::TcpFlagsTest> tests, const config::TcpFlagsTest& inner) {
    return std::ranges::any_of(tests, [&](config::TcpFlagsTest outer) {
        return (outer.examined & ~inner.examined) == 0 && (inner.set & outer.examined) == outer.set;
    });
}

template <class Listed>
bool set_includes(const Set& set, const Listed& listed) {
    if constexpr (std::is_same_v<Listed, config::PortRange>) return set.ports.covers(numbers_of(listed));
    if constexpr (std::is_same_v<Listed, packet::Prefix>) return set.covers(config::range_of(listed));
    return false;
}

/// Whether all that `narrow` lists for a field, `wide` lists too.
bool lists_all(const auto& field, const Match& wide, const Match& narrow) {
    const auto has_value = [&](const auto& inner) {
        return any_includes(field.of(wide), inner) ||
               field.any_set(wide, [&](const Set& set) { return set_includes(set, inner); });
    };
    const auto lacks_set = [&](const Set& inner) {
        return !field.any_set(wide, [&](const Set& outer) { return &outer == &inner; });
    };
    return std::ranges::all_of(field.of(narrow), has_value) && !field.any_set(narrow, lacks_set);
}

bool side_covers(const MatchSet::Side& wide, const MatchSet::Side& narrow, Family family) {
    const auto has_prefix = [&](const route::BitPrefix& inner) {
        return any_includes(std::span{wide.prefixes}, inner) ||
               std::ranges::any_of(wide.sets, [&](const Set* set) {
                   return set->covers(
                       {packet::address_of(family, inner.first), packet::address_of(family, inner.last())});
               });
    };
    const auto has_set = [&](const Set* set) {
        return std::ranges::count(wide.sets, set) != 0 || has_prefix({});
    };
    return std::ranges::all_of(narrow.prefixes, has_prefix) && std::ranges::all_of(narrow.sets, has_set);
}

MatchSet::Side side_of(const Match& match, const std::vector<packet::Prefix>& listed, std::string_view field,
                       Family family) {
    MatchSet::Side side;
    if (!listed.empty() || std::ranges::count(match.sets, field, &config::SetUse::field) == 0)
        side.prefixes = prefixes_in(listed, family);
    keep_outermost(side.prefixes);
    for (const config::SetUse& use : match.sets)
        if (use.field == field && use.set->has(family)) side.sets.push_back(use.set.get());
    return side;
}

}  // namespace

MatchSet::MatchSet(const config::Rule& of) : rule(&of), others(of.match), excluded(of.excluded) {
    others.src = others.dst = {};
    std::erase_if(others.sets,
                  [](const config::SetUse& use) { return use.field == "src" || use.field == "dst"; });
    const auto imply = [&](Needs needs, std::vector<Protocol> protocols, bool anyway = false) {
        const auto has_need = [&](const auto& field) {
            return field.needs == needs && field.is_in(of.match);
        };
        if (!anyway && !config::any_match_field(has_need)) return;
        if (others.proto.empty()) others.proto = std::move(protocols);
        others.fragment = false;
    };
    imply(Needs::icmp, {Protocol::icmp, Protocol::icmpv6});
    imply(Needs::tcp, {Protocol::tcp});
    imply(Needs::ports, {Protocol::tcp, Protocol::udp, Protocol::sctp}, of.payload.has_value());
    if (of.payload) std::erase(others.proto, Protocol::sctp);
    if (!others.out.empty()) others.local = false;
    keep_outermost(others);
    for (Match& match : excluded) keep_outermost(match);
    for (const Family family : {Family::ipv4, Family::ipv6}) {
        Addresses both{side_of(of.match, of.match.src, "src", family),
                       side_of(of.match, of.match.dst, "dst", family)};
        if (!both.src.empty() && !both.dst.empty())
            addresses[static_cast<std::size_t>(family)] = std::move(both);
    }
}

bool MatchSet::covers(const MatchSet& other) const {
    const auto covers_field = [&](const auto& field) {
        return !field.is_in(others) || (field.is_in(other.others) && lists_all(field, others, other.others));
    };
    const auto excludes_no_more = [&](const auto& field) {
        return lists_all(field, other.excluded[0], excluded[0]);
    };
    const auto covers_family = [&](Family family) {
        const Addresses& mine = addresses[static_cast<std::size_t>(family)];
        const Addresses& theirs = other.addresses[static_cast<std::size_t>(family)];
        return side_covers(mine.src, theirs.src, family) && side_covers(mine.dst, theirs.dst, family);
    };
    return config::all_match_fields(covers_field) &&
           (!rule->payload || rule->payload == other.rule->payload) &&
           (excluded.empty() || (!other.excluded.empty() && config::all_match_fields(excludes_no_more))) &&
           covers_family(Family::ipv4) && covers_family(Family::ipv6);
}

}  // namespace sluice::rules
