#include "match_keys.hpp"

#include <utility>

#include <fmt/format.h>

#include "live_tests.hpp"
#include "sluice/config/limits.hpp"
#include "sluice/config/values.hpp"
#include "sluice/text/names.hpp"

namespace sluice::config {
namespace {

using packet::Protocol;

/// A set of up to so many ranges becomes part of the rule's list, which lets the classifier index it.
constexpr std::size_t most_spliced = 16;

/// Reads a rule field, with one overload for each type in Match.
struct FieldReader {
    std::string_view field;
    const YamlNode& value;
    Draft& draft;
    std::vector<SetUse>& sets;

    void operator()(std::optional<bool>& flag) const { flag = value.as(parse_bool); }
    void operator()(std::vector<ConnectionState>& states) const { list(states, parse_state); }
    void operator()(std::vector<Range<ReversePath>>& paths) const { paths = {value.as(parse_rpf_mode)}; }
    void operator()(std::vector<TcpFlagsTest>& tests) const { list(tests, parse_tcp_flags_test); }
    void operator()(std::vector<Range<Dscp>>& ranges) const { list_ranges(ranges, parse_dscp); }
    void operator()(std::vector<Range<IpLength>>& ranges) const { list_ranges(ranges, parse_ip_length); }
    void operator()(std::vector<Range<Ttl>>& ranges) const { list_ranges(ranges, parse_ttl); }
    void operator()(std::vector<Range<IcmpType>>& ranges) const { join_lists(ranges, parse_icmp_types); }
    void operator()(std::vector<Range<IcmpCode>>& ranges) const { join_lists(ranges, parse_icmp_codes); }

    void operator()(std::vector<packet::InterfaceId>& ids) const {
        for (const YamlNode* item : value.some_items()) {
            const std::string_view name = item->text();
            if (!(name.ends_with('+') || name.ends_with('*')) || draft.links->find_device(name)) {
                ids.push_back(read_interface_name(*item, *draft.links));
                continue;
            }
            const auto found = draft.links->starting_with(name.substr(0, name.size() - 1));
            ids.insert(ids.end(), found.begin(), found.end());
            if (found.empty() && draft.idle_wildcards.emplace(name).second)
                draft.notice(*item, quote(name) + " matches no interface");
        }
        if (ids.empty()) ids.push_back(Details::no_interface);
    }

    void operator()(std::vector<Protocol>& protocols) const {
        bool is_any = false;
        for (const YamlNode* item : items()) {
            const bool all = text::equal_ignoring_case(item->text(), "ip") ||
                             text::equal_ignoring_case(item->text(), "all");
            if (!all) protocols.push_back(item->as(parse_protocol));
            is_any |= all;
        }
        if (is_any) protocols.clear();
    }

    void operator()(std::vector<packet::Prefix>& prefixes) const {
        for (const YamlNode* item : items()) {
            const auto set = named_set(*item, draft);
            if (set && set->has_ports())
                item->fail(quote(item->text()) + " is a set of ports, not of addresses");
            if (!set) {
                append_prefixes(item->as(parse_address_range), prefixes);
            } else if (!keep_apart(set)) {
                std::ranges::copy(set->prefixes(), std::back_inserter(prefixes));
            }
        }
    }

    void operator()(std::vector<PortRange>& ranges) const {
        for (const YamlNode* item : items()) {
            const auto set = named_set(*item, draft);
            if (set && set->has_addresses())
                item->fail(quote(item->text()) + " is a set of addresses, not of ports");
            if (!set) {
                ranges.push_back(item->as(parse_port_range));
            } else if (!keep_apart(set)) {
                for (const auto& [low, high] : set->ports.ranges()) ranges.push_back({low, high});
            }
        }
        SetBuilder all;
        for (const PortRange& range : ranges) all.add(range);
        if (!std::move(all).build().ports.covers({0, PortRange{}.high})) return;
        ranges.clear();
        std::erase_if(sets, [&](const SetUse& use) { return use.field == field; });
    }

private:
    /// One value or a list of them. `any` gives none, which matches everything.
    [[nodiscard]] std::vector<const YamlNode*> items() const {
        if (value.kind == YamlNode::Kind::scalar && text::equal_ignoring_case(value.scalar, "any")) return {};
        return value.some_items();
    }

    void list(auto& values, auto parse) const {
        for (const YamlNode* item : items()) values.push_back(item->as(parse));
    }
    void list_ranges(auto& ranges, auto parse) const {
        list(ranges, [&](std::string_view text) { return parse_range(text, parse); });
    }
    void join_lists(auto& values, auto parse) const {
        for (const YamlNode* item : items()) std::ranges::copy(item->as(parse), std::back_inserter(values));
    }

    /// Notes the set as one to look up, unless it is small and written in the config.
    [[nodiscard]] bool keep_apart(const std::shared_ptr<const Set>& set) const {
        if (set->size() != 0 && set->size() <= most_spliced && !set->from_file) return false;
        sets.push_back({field, set});
        return true;
    }
};

/// A field that only some protocols have.
struct ProtocolNeed {
    bool (*suits)(Protocol);
    std::string_view reason;
};

ProtocolNeed protocols_with(Needs needs) {
    switch (needs) {
        case Needs::nothing: break;
        case Needs::ports: return {packet::carries_ports, "only tcp, udp and sctp have ports"};
        case Needs::tcp: return {[](Protocol each) { return each == Protocol::tcp; }, "only tcp has flags"};
        case Needs::icmp:
            return {[](Protocol each) { return each == Protocol::icmp || each == Protocol::icmpv6; },
                    "only icmp and icmpv6 have types and codes"};
    }
    return {};
}

/// Refuses a rule that lists no protocol that suits `field`.
void check_protocols(const Match& match, const YamlNode& field, ProtocolNeed need, Draft& draft) {
    if (match.fragment == true)
        field.fail("a later fragment has no transport header, so this cannot go with 'fragment: true'");
    const auto unsuited = std::ranges::find_if_not(match.proto, need.suits);
    if (unsuited == match.proto.end()) return;
    const std::string problem =
        fmt::format("{}, so this rule never matches {}", need.reason, protocol_name(*unsuited));
    if (std::ranges::none_of(match.proto, need.suits))
        field.fail(problem + ": remove this, or change 'proto'");
    draft.notice(field, problem);
}

template <class Number>
void check_icmp_version(const Match& match, const std::vector<Range<Number>>& ranges, const YamlNode* value) {
    const auto can_occur = [&](const Range<Number>& range) {
        const auto family = range.low < icmp_number<Number>(packet::Family::ipv6, 0) ? packet::Family::ipv4
                                                                                     : packet::Family::ipv6;
        return can_match(match, family) &&
               (match.proto.empty() || std::ranges::count(match.proto, icmp_of(family)) != 0);
    };
    if (!ranges.empty() && std::ranges::none_of(ranges, can_occur))
        value->fail(
            "this rule's protocol or addresses are of the other IP version: icmp goes with IPv4, and icmpv6 "
            "with IPv6");
}

}  // namespace

void MatchKeys::declare(std::vector<Key>& known) {
    for_each_match_field([&](const auto& field) {
        known.emplace_back(field.name,
                           [this, &field](const YamlNode& value) { values_[field.name] = &value; });
    });
}

void MatchKeys::take_set_tests(Rule& rule, bool negated, Draft& draft) {
    for (const auto& [field, side] : {std::pair{"src", Side::src}, std::pair{"dst", Side::dst}}) {
        const YamlNode* value = (*this)[field];
        std::optional<SetTest> test = value ? read_set_test(*value, side, negated, draft) : std::nullopt;
        if (!test) continue;
        draft.count_values(test->others.size(), *value);
        rule.set_tests.push_back(std::move(*test));
        values_.erase(field);
    }
}

Match MatchKeys::read(Draft& draft) const {
    Match match;
    for_each_match_field([&](const auto& field) {
        const YamlNode* value = (*this)[field.name];
        if (!value) return;
        FieldReader{field.name, *value, draft, match.sets}(match.*field.member);
        draft.count_values(field.of(match).size(), *value);
    });
    return match;
}

Match read_excluded(const YamlNode& map, Draft& draft, Rule* rule) {
    MatchKeys keys;
    std::vector<Key> known;
    keys.declare(known);
    const YamlNode* connections = nullptr;
    if (rule) known.emplace_back("over_connections", connections);
    read_keys(map, "'not'", known);
    const bool has_addresses = keys["src"] || keys["dst"];
    if (connections && std::exchange(rule->connection_limit, read_connection_limit(*connections, false)))
        connections->fail("a rule has one 'over_connections': make it two rules");
    if (rule) keys.take_set_tests(*rule, true, draft);
    Match match = keys.read(draft);
    for_each_match_field([&](const auto& field) {
        if (keys[field.name] && !field.is_in(match))
            keys[field.name]->fail(
                "this matches every packet, so under 'not' the rule would match none: remove it");
    });
    if (match == Match{} && !connections && !has_addresses)
        map.fail("'not' is empty: give it fields, as in 'not: {dport: 22}', or leave it out");
    return match;
}

bool can_match(const Match& match, packet::Family family) {
    const auto allows = [&](const std::vector<packet::Prefix>& prefixes, std::string_view field) {
        return prefixes.empty() || std::ranges::count(match.sets, field, &SetUse::field) != 0 ||
               std::ranges::any_of(prefixes,
                                   [&](const auto& prefix) { return prefix.address.family == family; });
    };
    return allows(match.src, "src") && allows(match.dst, "dst");
}

void check_fields(const Match& match, const MatchKeys& keys, const YamlNode* payload, Draft& draft) {
    if (!can_match(match, packet::Family::ipv4) && !can_match(match, packet::Family::ipv6))
        keys["dst"]->fail("one of 'src' and 'dst' is IPv4 and the other IPv6, so no packet can match");
    if (match.local == true && !match.out.empty())
        keys["out"]->fail("a packet for the router itself goes out nowhere: remove this, or 'local: true'");

    std::map<Needs, const YamlNode*> needed;
    for_each_match_field([&](const auto& field) {
        if (field.needs != Needs::nothing && field.is_in(match)) needed[field.needs] = keys[field.name];
    });
    if (needed.contains(Needs::icmp) && needed.size() > 1)
        needed[Needs::icmp]->fail(
            "ICMP has no ports and no TCP flags, so no packet can match: make this two rules");
    for (const auto& [needs, value] : needed) check_protocols(match, *value, protocols_with(needs), draft);
    for (const packet::Family family : {packet::Family::ipv4, packet::Family::ipv6}) {
        if (std::ranges::equal(match.proto, std::array{icmp_of(family)}) && !can_match(match, family))
            draft.notice(*keys["proto"],
                         "this rule's addresses are of the other IP version, so it matches no ping: icmp "
                         "goes with IPv4, and icmpv6 with IPv6");
    }
    check_icmp_version(match, match.icmp_type, keys["icmp_type"]);
    check_icmp_version(match, match.icmp_code, keys["icmp_code"]);
    if (payload) {
        const auto scanned = [](Protocol each) { return each == Protocol::tcp || each == Protocol::udp; };
        check_protocols(match, *payload, {scanned, "only tcp and udp payloads are scanned"}, draft);
    }
}

}  // namespace sluice::config
