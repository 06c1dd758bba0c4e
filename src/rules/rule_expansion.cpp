#include "sluice/rules/rule_expansion.hpp"

#include <algorithm>

#include "sluice/rules/match.hpp"

namespace sluice::rules {
namespace {

using packet::Protocol;

void set_address(Box& box, const route::BitPrefix& prefix, packet::Family family, Lane head, Lane tail) {
    for (unsigned part = 0; part < packet::address_bytes(family) / 2; ++part) {
        const unsigned shift = 112 - 16 * part;
        box.set(part < 2 ? head + part : tail + part - 2, prefix.first >> shift, prefix.last() >> shift);
    }
}

/// Nothing for any protocol.
std::optional<std::vector<Protocol>> protocols_of(const config::Rule& rule, KeyKind kind) {
    std::vector<Protocol> protocols = rule.match.proto;
    if (protocols.empty())
        return rule.payload ? std::optional{std::vector{Protocol::tcp, Protocol::udp}} : std::nullopt;
    std::erase_if(protocols, [&](Protocol protocol) {
        return kind.has_ports &&
               (!packet::carries_ports(protocol) || (rule.payload && protocol == Protocol::sctp));
    });
    return protocols;
}

/// The boxes of one rule, as the product of its lists, at the end of a vector.
class Product {
public:
    Product(std::vector<Box>& boxes, Rank rank) : boxes_(boxes), first_(boxes.size()) {
        boxes_.push_back({.rank = rank});
    }

    /// Replaces each box with a copy for each of `values`, which `narrow` is given.
    void multiply(const auto& values, auto narrow) {
        const std::size_t count = boxes_.size() - first_;
        boxes_.resize(first_ + count * values.size());
        for (std::size_t at = count * values.size(); at-- != 0;)
            narrow(boxes_[first_ + at] = boxes_[first_ + at % count], values[at / count]);
    }

    /// For a field of one lane. An empty list matches anything.
    template <class Value>
    void multiply(const std::vector<Value>& values, Lane lane) {
        if (values.empty()) return;
        multiply(values, [lane](Box& box, Value value) {
            if constexpr (std::is_same_v<Value, config::PortRange>) {
                box.set(lane, value.low, value.high);
            } else {
                box.set(lane, static_cast<std::uint16_t>(value), static_cast<std::uint16_t>(value));
            }
        });
    }

private:
    std::vector<Box>& boxes_;
    std::size_t first_;
};

void add_boxes(const config::Rule& rule, Rank rank, KeyKind kind, std::vector<Box>& boxes) {
    const config::Match& match = rule.match;
    if (kind.has_ports ? match.fragment == true : match.names_ports() || rule.payload) return;
    const auto protocols = protocols_of(rule, kind);
    if (protocols && protocols->empty()) return;

    Product product(boxes, rank);
    product.multiply(prefixes_in(match.src, kind.family), [&](Box& box, const route::BitPrefix& prefix) {
        set_address(box, prefix, kind.family, src_lane, src_tail_lane);
    });
    product.multiply(prefixes_in(match.dst, kind.family), [&](Box& box, const route::BitPrefix& prefix) {
        set_address(box, prefix, kind.family, dst_lane, dst_tail_lane);
    });
    if (protocols) product.multiply(*protocols, protocol_lane);
    product.multiply(match.sport, sport_lane);
    product.multiply(match.dport, dport_lane);
    product.multiply(match.in, interface_lane);
    if (match.fragment && !kind.has_ports) product.multiply(std::vector{*match.fragment}, fragment_lane);
}

}  // namespace

std::optional<std::size_t> boxes_for(const config::Rule& rule) {
    // The fields that add_boxes() knows.
    constexpr std::array<std::string_view, 7> with_lanes{"in",    "src",   "dst",     "proto",
                                                         "sport", "dport", "fragment"};
    constexpr std::size_t most = 64;
    std::size_t product = 1;
    const bool fits = config::all_match_fields([&](const auto& field) {
        const std::size_t values = field.of(rule.match).size();
        return values == 0 ||
               (std::ranges::count(with_lanes, field.name) != 0 && (product *= values) <= most);
    });
    return fits && rule.match.sets.empty() && rule.excluded.empty() ? std::optional{product} : std::nullopt;
}

std::vector<Box> expand(std::span<const config::Rule* const> rules, KeyKind kind) {
    std::vector<Box> boxes;
    for (Rank rank = 0; rank < rules.size(); ++rank) {
        if (rank == 0 || rules[rank]->match != rules[rank - 1]->match)
            add_boxes(*rules[rank], rank, kind, boxes);
    }
    return boxes;
}

}  // namespace sluice::rules
