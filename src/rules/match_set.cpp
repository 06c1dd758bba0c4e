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
bool includes(const Listed& outer, const Listed& inner) {
    return numbers_of(outer).low <= numbers_of(inner).low && numbers_of(inner).high <= numbers_of(outer).high;
}

bool includes(const packet::Prefix& outer, const packet::Prefix& inner) {
    return outer.length <= inner.length && outer.contains(inner.address);
}

bool includes(config::TcpFlagsTest outer, config::TcpFlagsTest inner) {
    return (outer.examined & ~inner.examined) == 0 && (inner.set & outer.examined) == outer.set;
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
        return std::ranges::any_of(field.of(wide),
                                   [&](const auto& outer) { return includes(outer, inner); }) ||
               field.any_set(wide, [&](const Set& set) { return set_includes(set, inner); });
    };
    const auto lacks_set = [&](const Set& inner) {
        return !field.any_set(wide, [&](const Set& outer) { return &outer == &inner; });
    };
    return std::ranges::all_of(field.of(narrow), has_value) && !field.any_set(narrow, lacks_set);
}

bool side_covers(const MatchSet::Side& wide, const MatchSet::Side& narrow, Family family) {
    const auto has_prefix = [&](const route::BitPrefix& inner) {
        return std::ranges::any_of(wide.prefixes, [&](const auto& outer) { return outer.covers(inner); }) ||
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
    for (const config::SetUse& use : match.sets)
        if (use.field == field && use.set->has(family)) side.sets.push_back(use.set.get());
    return side;
}

}  // namespace

MatchSet::MatchSet(const config::Rule& of) : rule(&of), others(of.match) {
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
        return lists_all(field, other.rule->excluded[0], rule->excluded[0]);
    };
    const auto covers_family = [&](Family family) {
        const Addresses& mine = addresses[static_cast<std::size_t>(family)];
        const Addresses& theirs = other.addresses[static_cast<std::size_t>(family)];
        return side_covers(mine.src, theirs.src, family) && side_covers(mine.dst, theirs.dst, family);
    };
    return config::all_match_fields(covers_field) &&
           (!rule->payload || rule->payload == other.rule->payload) &&
           (rule->excluded.empty() ||
            (!other.rule->excluded.empty() && config::all_match_fields(excludes_no_more))) &&
           covers_family(Family::ipv4) && covers_family(Family::ipv6);
}

}  // namespace sluice::rules
