#pragma once

#include <cstdint>

#include "sluice/config/limits.hpp"
#include "sluice/packet/fate.hpp"
#include "sluice/route/next_hop_groups.hpp"

namespace sluice::classify {

/// A rule's position in the config, counted from 1.
enum class RuleId : std::uint32_t { none = 0 };

/// Whether rule `a` exists and stands before `b`. Less one, RuleId::none is the highest number.
constexpr bool precedes(RuleId a, RuleId b) {
    return static_cast<std::uint32_t>(a) - 1 < static_cast<std::uint32_t>(b) - 1;
}

/// The ways in which a packet may differ from its flow's typical one, and then get another verdict. See
/// Guards.
using Guard = std::uint8_t;

/// The answer for one flow. Its numbers mean something only to the Tables that gave it.
struct Verdict {
    static constexpr std::uint8_t keep_dscp = 0xff;

    /// With Fate::inspect, the rule that decides unless a payload rule does. Its top byte holds any guard.
    RuleId rule = RuleId::none;
    /// With Fate::forward. With Fate::inspect, how many payload rules come before `rule`.
    route::HopId hop{};
    packet::Fate fate = packet::Fate::forward;
    std::uint8_t dscp = keep_dscp;

    void set_guard(Guard guard) {
        rule = RuleId{static_cast<std::uint32_t>(rule) | std::uint32_t{guard} << guard_shift};
    }
    /// Only after this does `rule` name one.
    Guard take_guard() {
        const auto both = static_cast<std::uint32_t>(rule);
        rule = RuleId{both % (1U << guard_shift)};
        return both >> guard_shift;
    }
    bool operator==(const Verdict&) const = default;

private:
    static constexpr unsigned guard_shift = 24;
    static_assert(config::limits::rules < 1U << guard_shift);
};
static_assert(sizeof(Verdict) == 8);

}  // namespace sluice::classify
