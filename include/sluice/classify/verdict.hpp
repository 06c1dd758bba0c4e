#pragma once

#include <cstddef>
#include <cstdint>

#include "sluice/config/limits.hpp"
#include "sluice/packet/bytes.hpp"
#include "sluice/packet/fate.hpp"
#include "sluice/route/next_hop_groups.hpp"

namespace sluice::classify {

/// A rule's position in the config, counted from 1.
enum class RuleId : std::uint32_t { none = 0 };

/// Whether rule `a` exists and stands before `b`. Less one, RuleId::none is the highest number.
constexpr bool precedes(RuleId a, RuleId b) {
    return static_cast<std::uint32_t>(a) - 1 < static_cast<std::uint32_t>(b) - 1;
}

/// Names what is left to do for each packet of a flow. See Checklists.
enum class ChecklistId : std::uint32_t { none = 0 };

/// The answer for one flow or packet. Its numbers mean something only to the Tables that gave it. With
/// Fate::inspect there is no answer yet, and these eight bytes are a PendingVerdict.
///
/// It may alias other types, so that the flow cache can write its untyped results into an array of verdicts.
struct [[gnu::may_alias]] Verdict {
    static constexpr std::uint8_t keep_dscp = 0xff;
    static constexpr unsigned rule_bits = 18, checklist_bits = 13;

    // Because of these bit-fields, GCC 12 needs the name `Verdict` before a braced list.
    RuleId rule : rule_bits = RuleId::none;
    /// False if the checklist can change this verdict only into a drop.
    std::uint32_t may_be_overturned : 1 = 0;
    ChecklistId checklist : checklist_bits = ChecklistId::none;
    route::HopId hop{};  ///< With Fate::forward.
    packet::Fate fate = packet::Fate::forward;
    std::uint8_t dscp = keep_dscp;

    /// Whether it forwards and sets no DSCP, in one compare.
    [[nodiscard]] bool only_forwards() const {
        static_assert(offsetof(Verdict, dscp) == offsetof(Verdict, fate) + 1);
        return packet::load<std::uint16_t>(&fate) ==
               (keep_dscp << 8 | static_cast<unsigned>(packet::Fate::forward));
    }
};
static_assert(sizeof(Verdict) == 8 && config::limits::rules < 1U << Verdict::rule_bits);

/// What the headers say about a flow whose payload has to decide. It is cached in the place of a Verdict.
struct PendingVerdict {
    RuleId fallback : Verdict::rule_bits;  ///< The rule that decides unless a payload rule does.
    std::uint32_t may_be_overturned : 1;
    ChecklistId checklist : Verdict::checklist_bits;
    std::uint16_t payload_rules_ahead;  ///< Only so many payload rules come before `fallback`.
    packet::Fate fate = packet::Fate::inspect;
    std::uint8_t mark;  ///< The DSCP from rules that marked the flow and went on.
};
static_assert(offsetof(PendingVerdict, fate) == offsetof(Verdict, fate));

}  // namespace sluice::classify
