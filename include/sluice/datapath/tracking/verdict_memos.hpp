#pragma once

#include "sluice/datapath/burst.hpp"
#include "sluice/datapath/tracking/region_revisions.hpp"

namespace sluice::datapath {

/// One worker's use of the verdict that a connection remembers for each of its directions. Such a verdict
/// holds for one revision of the routes and rules, one ingress interface and one state.
class VerdictMemos {
public:
    VerdictMemos(conntrack::ThreadId worker, const RegionRevisions& revisions)
        : worker_(worker), revisions_(revisions) {}

    /// Sets the packet's verdict. Returns false if its connection has none that holds. `routed` is its key in
    /// Burst::routed().
    [[nodiscard]] bool recall(Burst& burst, std::size_t i, const packet::FlowKey& routed) const {
        std::uint64_t word = 0;
        const bool holds = memo_of(burst, i).recall(tag_for(routed, burst.states[i]), word);
        burst.verdicts[i] = std::bit_cast<classify::Verdict>(word);
        return holds;
    }

    void remember(const Burst& burst, std::size_t i) const {
        memo_of(burst, i).remember(tag_for(burst.routed()[i].key, burst.states[i]),
                                   std::bit_cast<std::uint64_t>(burst.flow_verdict(i)));
    }

private:
    static conntrack::Memo& memo_of(const Burst& burst, std::size_t i) {
        return burst.connections[i]->memos[burst.handles[i].direction()];
    }

    /// It has the worker's number, because two threads must never use one tag.
    [[nodiscard]] conntrack::Memo::Tag tag_for(const packet::FlowKey& routed,
                                               config::ConnectionState state) const {
        static_assert(config::limits::interfaces <= 1 << 14 && config::limits::workers <= 1 << 8);
        const unsigned interface_and_state =
            static_cast<unsigned>(routed.in) * 4 + static_cast<unsigned>(state);
        const std::uint64_t revision_and_worker =
            static_cast<std::uint64_t>(revisions_.of(routed)) * 256 + static_cast<std::uint64_t>(worker_);
        return conntrack::Memo::Tag{revision_and_worker << 16 | interface_and_state};
    }

    conntrack::ThreadId worker_;
    const RegionRevisions& revisions_;
};

}  // namespace sluice::datapath
