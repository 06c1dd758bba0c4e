#pragma once

#include <vector>

#include "sluice/config/config.hpp"
#include "sluice/route/bit_prefix.hpp"

/// What the values that a rule lists stand for, with one overload for each type in config::Match.
namespace sluice::rules {

/// Any field's value but an address, as a number.
using Number = std::uint16_t;
using NumberRanges = std::vector<config::Range<Number>>;

template <class Value>
config::Range<Number> numbers_of(config::Range<Value> range) {
    return {static_cast<Number>(range.low), static_cast<Number>(range.high)};
}

template <class Value>
config::Range<Number> numbers_of(Value value) {
    return numbers_of(config::Range<Value>{value, value});
}

inline config::Range<Number> numbers_of(config::PortRange range) {
    return {range.low, range.high};
}

template <class Listed, class Value>
bool holds(const Listed& listed, Value value) {
    const auto [low, high] = numbers_of(listed);
    return low <= static_cast<Number>(value) && static_cast<Number>(value) <= high;
}

inline bool holds(const packet::Prefix& prefix, const packet::IpAddress& address) {
    return prefix.contains(address);
}

inline bool holds(config::TcpFlagsTest test, config::TcpFlags flags) {
    return (static_cast<std::uint8_t>(flags) & test.examined) == test.set;
}

template <class Listed>
config::Intervals<Number> intervals_of(std::span<const Listed> list) {
    NumberRanges ranges;
    for (const Listed& listed : list) {
        if constexpr (std::is_same_v<Listed, config::TcpFlagsTest>) {
            for (Number flags = 0; flags <= UINT8_MAX; ++flags)
                if (holds(listed, static_cast<config::TcpFlags>(flags))) ranges.push_back({flags, flags});
        } else {
            ranges.push_back(numbers_of(listed));
        }
    }
    return config::Intervals<Number>{std::move(ranges)};
}

/// Whether a rule that has only fields of the key matches one. It is for checking one rule; RuleIndex and
/// RuleBlock search many.
bool header_matches(const config::Rule& rule, const packet::FlowKey& key);

/// What a rule's `src` or `dst` admits of one family. An empty list admits all of it.
std::vector<route::BitPrefix> prefixes_in(const std::vector<packet::Prefix>& listed, packet::Family family);

}  // namespace sluice::rules
