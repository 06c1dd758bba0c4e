#pragma once

#include <bit>

#include "sluice/cache/flow_cache.hpp"
#include "sluice/classify/verdict.hpp"
#include "sluice/datapath/tracking/region_revisions.hpp"

namespace sluice::datapath {

/// Where connections are tracked, the flow cache holds one of two things for a flow: the conntrack::Handle of
/// its connection, or this, which is the verdict of a flow that has no connection and is dropped.
///
/// A denial holds only for the state in which it was made. The tracker still looks for the packet's
/// connection, so nothing has to be evicted when one opens.
class Denial {
public:
    /// A denial stores only the low bits of its revision, so LookUp empties the cache whenever those wrap.
    static constexpr std::uint64_t revisions = 1 << 12;

    Denial(classify::Verdict verdict, config::ConnectionState state, bool has_dnat,
           snapshot::Revision revision)
        : rule_(verdict.rule),
          may_be_overturned_(verdict.may_be_overturned),
          checklist_(verdict.checklist),
          has_dnat_(has_dnat),
          state_(static_cast<unsigned>(state)),
          revision_(static_cast<std::uint64_t>(revision) % revisions),
          fate_(verdict.fate) {}

    /// The `life` of a Handle is odd, and that bit is clear in a denial.
    static bool is_in(cache::Result entry) { return std::bit_cast<conntrack::Handle>(entry).life % 2 == 0; }

    [[nodiscard]] bool is_from(snapshot::Revision revision) const {
        return revision_ == static_cast<std::uint64_t>(revision) % revisions;
    }
    /// False if the flow's route may have changed since. `key` is the flow's, as it arrives. The destination
    /// after NAT is not kept, so with `has_dnat` a change to any route counts.
    [[nodiscard]] bool is_current(const packet::FlowKey& key, const RegionRevisions& routes) const {
        const auto latest = static_cast<std::uint64_t>(routes.latest());
        const snapshot::Revision made_in{latest - latest % revisions + revision_};
        return (has_dnat_ != 0 ? routes.latest() : routes.of(key)) <= made_in;
    }
    [[nodiscard]] config::ConnectionState state() const {
        return static_cast<config::ConnectionState>(state_);
    }
    /// A denial has the layout of a verdict, with its own fields in the place of the hop that a drop lacks.
    [[nodiscard]] classify::Verdict verdict() const { return std::bit_cast<classify::Verdict>(*this); }

private:
    [[maybe_unused]] classify::RuleId rule_ : classify::Verdict::rule_bits;
    [[maybe_unused]] std::uint32_t may_be_overturned_ : 1;
    [[maybe_unused]] classify::ChecklistId checklist_ : classify::Verdict::checklist_bits;
    [[maybe_unused]] std::uint16_t is_handle_ : 1 = 0;
    std::uint16_t has_dnat_ : 1;
    std::uint16_t state_ : 2;
    std::uint16_t revision_ : std::countr_zero(revisions);
    [[maybe_unused]] packet::Fate fate_;
    [[maybe_unused]] std::uint8_t dscp_ = classify::Verdict::keep_dscp;
};
static_assert(sizeof(Denial) == sizeof(cache::Result) && offsetof(conntrack::Handle, life) == 4);

}  // namespace sluice::datapath
