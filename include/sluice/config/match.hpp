#pragma once

#include <memory>
#include <optional>
#include <span>
#include <string_view>
#include <tuple>
#include <vector>

#include "sluice/config/details.hpp"
#include "sluice/config/set.hpp"

/// The fields that rules match on.
namespace sluice::config {

/// Of the flags that are `examined`, just those in `set` are on.
struct TcpFlagsTest {
    std::uint8_t set = 0;
    std::uint8_t examined = 0;

    bool operator==(const TcpFlagsTest&) const = default;
};

/// A set whose members a field matches, beside the values that it lists.
struct SetUse {
    std::string_view field;
    std::shared_ptr<const Set> set;

    bool operator==(const SetUse& other) const {
        return field == other.field && (set == other.set || *set == *other.set);
    }
};

/// A rule's fields, each with a row in match_fields. A field with no value and no set matches anything; a
/// port list that covers 0-65535 is left empty.
struct Match {
    std::vector<packet::Prefix> src;
    std::vector<packet::Prefix> dst;
    std::vector<packet::Protocol> proto;
    std::vector<PortRange> sport;
    std::vector<PortRange> dport;
    std::vector<packet::InterfaceId> in;
    std::optional<bool> fragment;  ///< Whether the packet must be, or must not be, a later fragment.
    std::optional<bool> local;
    std::vector<packet::InterfaceId> out;
    std::vector<Range<ReversePath>> fails_rpf;
    std::vector<ConnectionState> state;
    std::optional<bool> has_dnat;
    std::vector<packet::Prefix> dst_before_nat;
    std::vector<PortRange> dport_before_nat;
    std::vector<Range<IcmpType>> icmp_type;
    std::vector<Range<IcmpCode>> icmp_code;
    std::vector<TcpFlagsTest> tcp_flags;
    std::vector<Range<Dscp>> dscp;
    std::vector<Range<IpLength>> length;
    std::vector<Range<Ttl>> ttl;

    std::vector<SetUse> sets;

    /// Whether it has a field that needs ports.
    [[nodiscard]] bool names_ports() const;
    bool operator==(const Match&) const = default;
};

/// Where a field's value comes from. A flow is classified anew when that of `connection` changes. Only that
/// of `packet` has guards.
enum class Source : std::uint8_t { key, route, connection, nat, packet };

/// What a packet must have for a field to match it.
enum class Needs : std::uint8_t { nothing, ports, tcp, icmp };

/// How a per-packet field differs between a GSO packet and the segments that it stands for. Where a rule
/// could see a difference, GSO packets are segmented as they arrive.
enum class InSegments : std::uint8_t {
    unstated,
    same,
    differs,
    differs_in_push,  ///< Only the last segment has TCP's PSH flag.
};

inline bool has(Needs needs, const packet::FlowKey& key) {
    switch (needs) {
        case Needs::nothing: break;
        case Needs::ports: return key.has(packet::FlowKey::has_ports);
        case Needs::tcp: return key.protocol == packet::Protocol::tcp && key.has(packet::FlowKey::has_ports);
        case Needs::icmp:
            return key.protocol == icmp_of(key.family()) && !key.has(packet::FlowKey::later_fragment);
    }
    return true;
}

/// `Listed` is how a rule holds the field, and `Value` what a packet has there.
template <class Listed, class Value>
struct MatchField {
    std::string_view name;  ///< The key in a rule, and the option of `explain`.
    Listed Match::* member;
    Source source = Source::key;
    Needs needs = Needs::nothing;
    InSegments in_segments = InSegments::unstated;  ///< Required with Source::packet.
    /// With Source::key, these two. `explain` sets the fields in the table's order. With Source::nat,
    /// `from_key` reads the key from before NAT.
    Value (*from_key)(const packet::FlowKey&) = nullptr;
    void (*to_key)(packet::FlowKey&, Value) = nullptr;
    Value Details::* detail = nullptr;  ///< Where there is no `from_key`.
    std::string_view help;              ///< For `explain`.
    bool required = false;              ///< By `explain`.
    bool in_rule_files = false;         ///< Each line of a rule file gives it, or rules it out.

    [[nodiscard]] Value get(const packet::FlowKey& key, const Details& details) const {
        if constexpr (std::is_scalar_v<Value>) {
            if (detail != nullptr) return details.*detail;
        }
        return from_key(source == Source::nat && details.before_nat ? *details.before_nat : key);
    }

    void set(packet::FlowKey& key, Details& details, Value value) const {
        if (source == Source::key) return to_key(key, value);
        if constexpr (std::is_scalar_v<Value>) details.*detail = value;
    }

    /// The values that a rule lists for this field.
    [[nodiscard]] std::span<const typename Listed::value_type> of(const Match& match) const {
        const Listed& listed = match.*member;
        if constexpr (requires { listed.has_value(); }) {
            return {listed ? &*listed : nullptr, listed ? 1U : 0U};
        } else {
            return listed;
        }
    }
    /// Whether `test` holds for any of the sets that a rule names for this field.
    [[nodiscard]] bool any_set(const Match& match, auto test) const {
        return std::ranges::any_of(match.sets,
                                   [&](const SetUse& use) { return use.field == name && test(*use.set); });
    }
    [[nodiscard]] bool is_in(const Match& match) const {
        return !of(match).empty() || any_set(match, [](const Set&) { return true; });
    }
};

template <class Value>
using RangesField = MatchField<std::vector<Range<Value>>, Value>;

/// The table of fields. Parsing, limits, matching, hidden-rule warnings and `explain` follow from it, each by
/// the types in a row.
inline constexpr std::tuple match_fields{
    MatchField<std::vector<packet::InterfaceId>, packet::InterfaceId>{
        .name = "in",
        .member = &Match::in,
        .from_key = [](const auto& key) { return key.in; },
        .to_key = [](auto& key, auto in) { key.in = in; },
        .help = "The interface it comes in on (default: the first)"},
    MatchField<std::vector<packet::Prefix>, packet::IpAddress>{
        .name = "src",
        .member = &Match::src,
        .from_key = [](const auto& key) { return key.src(); },
        .to_key = [](auto& key,
                     auto src) { key.set_addresses(src.family, src.bytes.data(), src.bytes.data()); },
        .help = "The source address",
        .required = true,
        .in_rule_files = true},
    MatchField<std::vector<packet::Prefix>, packet::IpAddress>{
        .name = "dst",
        .member = &Match::dst,
        .from_key = [](const auto& key) { return key.dst(); },
        .to_key = [](auto& key,
                     auto dst) { key.set_addresses(dst.family, key.src().bytes.data(), dst.bytes.data()); },
        .help = "The destination address",
        .required = true,
        .in_rule_files = true},
    MatchField<std::vector<packet::Protocol>, packet::Protocol>{
        .name = "proto",
        .member = &Match::proto,
        .from_key = [](const auto& key) { return key.protocol; },
        .to_key = [](auto& key, auto protocol) { key.set_protocol(protocol); },
        .help = "A name such as tcp, or a number",
        .required = true,
        .in_rule_files = true},
    MatchField<std::vector<PortRange>, std::uint16_t>{
        .name = "sport",
        .member = &Match::sport,
        .needs = Needs::ports,
        .from_key = [](const auto& key) { return key.sport(); },
        .to_key = [](auto& key, auto port) { key.sport_be = packet::swap16(port); },
        .help = "The source port (default: 0)",
        .in_rule_files = true},
    MatchField<std::vector<PortRange>, std::uint16_t>{
        .name = "dport",
        .member = &Match::dport,
        .needs = Needs::ports,
        .from_key = [](const auto& key) { return key.dport(); },
        .to_key = [](auto& key, auto port) { key.dport_be = packet::swap16(port); },
        .help = "The destination port (default: 0)",
        .in_rule_files = true},
    MatchField<std::optional<bool>, bool>{
        .name = "fragment",
        .member = &Match::fragment,
        .from_key = [](const auto& key) { return key.has(packet::FlowKey::later_fragment); },
        .to_key = [](auto& key, bool later) { key.set_later_fragment(later); },
        .help = "It is a fragment other than the first",
        .in_rule_files = true},
    MatchField<std::vector<packet::InterfaceId>, packet::InterfaceId>{
        .name = "out", .member = &Match::out, .source = Source::route, .detail = &Details::out},
    MatchField<std::optional<bool>, bool>{
        .name = "local", .member = &Match::local, .source = Source::route, .detail = &Details::local},
    RangesField<ReversePath>{.name = "fails_rpf",
                             .member = &Match::fails_rpf,
                             .source = Source::route,
                             .detail = &Details::reverse_path},
    MatchField<std::vector<ConnectionState>, ConnectionState>{
        .name = "state",
        .member = &Match::state,
        .source = Source::connection,
        .detail = &Details::state,
        .help = "new, established, related or invalid (default: new)"},
    MatchField<std::optional<bool>, bool>{
        .name = "has_dnat", .member = &Match::has_dnat, .source = Source::nat, .detail = &Details::has_dnat},
    MatchField<std::vector<packet::Prefix>, packet::IpAddress>{
        .name = "dst_before_nat",
        .member = &Match::dst_before_nat,
        .source = Source::nat,
        .from_key = [](const auto& key) { return key.dst(); }},
    MatchField<std::vector<PortRange>, std::uint16_t>{
        .name = "dport_before_nat",
        .member = &Match::dport_before_nat,
        .source = Source::nat,
        .needs = Needs::ports,
        .from_key = [](const auto& key) { return key.dport(); }},
    RangesField<IcmpType>{.name = "icmp_type",
                          .member = &Match::icmp_type,
                          .source = Source::packet,
                          .needs = Needs::icmp,
                          .in_segments = InSegments::same,
                          .detail = &Details::icmp_type,
                          .help = "The ICMP type (default: echo-request)"},
    RangesField<IcmpCode>{.name = "icmp_code",
                          .member = &Match::icmp_code,
                          .source = Source::packet,
                          .needs = Needs::icmp,
                          .in_segments = InSegments::same,
                          .detail = &Details::icmp_code,
                          .help = "The ICMP code (default: 0)"},
    MatchField<std::vector<TcpFlagsTest>, TcpFlags>{
        .name = "tcp_flags",
        .member = &Match::tcp_flags,
        .source = Source::packet,
        .needs = Needs::tcp,
        .in_segments = InSegments::differs_in_push,
        .detail = &Details::tcp_flags,
        .help = "The TCP flags that are on, as in syn,ack (default: syn)"},
    RangesField<Dscp>{.name = "match_dscp",
                      .member = &Match::dscp,
                      .source = Source::packet,
                      .in_segments = InSegments::same,
                      .detail = &Details::dscp,
                      .help = "The DSCP that it arrives with (default: 0)"},
    RangesField<IpLength>{.name = "length",
                          .member = &Match::length,
                          .source = Source::packet,
                          .in_segments = InSegments::differs,
                          .detail = &Details::length,
                          .help = "The IP packet's length (default: 100)"},
    RangesField<Ttl>{.name = "ttl",
                     .member = &Match::ttl,
                     .source = Source::packet,
                     .in_segments = InSegments::same,
                     .detail = &Details::ttl,
                     .help = "The TTL or hop limit that it arrives with (default: 64)"},
};

inline constexpr std::size_t match_field_count = std::tuple_size_v<decltype(match_fields)>;

constexpr void for_each_match_field(auto visit) {
    std::apply([&](const auto&... field) { (visit(field), ...); }, match_fields);
}

constexpr bool all_match_fields(auto test) {
    return std::apply([&](const auto&... field) { return (test(field) && ...); }, match_fields);
}

bool any_match_field(auto test) {
    return std::apply([&](const auto&... field) { return (test(field) || ...); }, match_fields);
}

static_assert(all_match_fields([](const auto& field) {
                  return field.source != Source::packet || field.in_segments != InSegments::unstated;
              }),
              "a per-packet field's row must give `in_segments`, or GSO packets would slip past its rules");

inline bool Match::names_ports() const {
    return any_match_field(
        [&](const auto& field) { return field.needs == Needs::ports && field.is_in(*this); });
}

}  // namespace sluice::config
