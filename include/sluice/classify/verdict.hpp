#pragma once

#include <bit>
#include <cstdint>

#include "sluice/packet/fate.hpp"
#include "sluice/route/next_hop_groups.hpp"

namespace sluice::classify {

/// A rule's position in the config, counted from 1.
enum class RuleId : std::uint32_t { none = 0 };

/// The answer for one flow. Its numbers mean something only to the Tables that gave it.
struct Verdict {
    static constexpr std::uint8_t keep_dscp = 0xff;

    RuleId rule = RuleId::none;  ///< With Fate::inspect, the first matching rule that has no payload.
    route::HopId hop{};          ///< With Fate::forward only.
    packet::Fate fate = packet::Fate::forward;
    std::uint8_t dscp = keep_dscp;

    /// Whether it forwards and sets no DSCP, in one compare.
    [[nodiscard]] bool only_forwards() const { return last_two_bytes() == Verdict{}.last_two_bytes(); }
    bool operator==(const Verdict&) const = default;

private:
    [[nodiscard]] std::uint16_t last_two_bytes() const { return std::bit_cast<std::uint64_t>(*this) >> 48; }
};
static_assert(sizeof(Verdict) == 8);

}  // namespace sluice::classify
