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
    /// A denial keeps only this many revisions apart, so the cache is emptied whenever their numbers wrap.
    static constexpr std::uint64_t revisions = 1 << 12;

    Denial(classify::Verdict verdict, config::ConnectionState state, bool has_dnat,
           const packet::FlowKey& key, const RegionRevisions& routes)
        : rule_(verdict.rule),
          guard_(verdict.guard),
          has_dnat_(has_dnat),
          state_(static_cast<unsigned>(state)),
          revision_(revision_for(key, routes)),
          fate_(verdict.fate) {}

    /// The `life` of a Handle is odd, and that bit is clear in a denial.
    static bool is_in(cache::Result entry) { return std::bit_cast<conntrack::Handle>(entry).life % 2 == 0; }

    /// False if the flow's route may have changed since. `key` is the flow's, as it arrives.
    [[nodiscard]] bool is_current(const packet::FlowKey& key, const RegionRevisions& routes) const {
        return revision_ == revision_for(key, routes);
    }
    [[nodiscard]] config::ConnectionState state() const {
        return static_cast<config::ConnectionState>(state_);
    }
    [[nodiscard]] classify::Verdict verdict() const {
        return classify::Verdict{.rule = rule_, .guard = guard_, .fate = fate_};
    }

private:
    /// The translated destination is not kept, so a change to any route may concern it.
    [[nodiscard]] std::uint16_t revision_for(const packet::FlowKey& key,
                                             const RegionRevisions& routes) const {
        return static_cast<std::uint64_t>(has_dnat_ != 0 ? routes.latest() : routes.of(key)) % revisions;
    }

    classify::RuleId rule_ : classify::Verdict::rule_bits;
    classify::Guard guard_;
    [[maybe_unused]] std::uint16_t is_handle_ : 1 = 0;
    std::uint16_t has_dnat_ : 1;
    std::uint16_t state_ : 2;
    std::uint16_t revision_ : std::countr_zero(revisions);
    packet::Fate fate_;
    [[maybe_unused]] std::uint8_t padding_ = 0;
};
static_assert(sizeof(Denial) == sizeof(cache::Result) && offsetof(conntrack::Handle, life) == 4);

}  // namespace sluice::datapath
