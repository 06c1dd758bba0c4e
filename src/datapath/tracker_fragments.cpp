// Later fragments get the verdict and the translation of their first.

#include "sluice/datapath/tracker.hpp"

namespace sluice::datapath {

void Tracker::remember_first_fragment(const Burst& burst, std::size_t i) {
    fragments_.remember({burst.summaries[i], burst.frames[i]},
                        {routed_.summaries[i].key, targets_[i], verdict(i), snapshot_->revision, states_[i],
                         (round_.translated & bit_of(i)) != 0},
                        clock_.flow_time);
}

bool Tracker::follow_first_fragment(std::size_t i) {
    if (round_.first_fragments != 0) return false;
    const ParsedPacket fragment{routed_.summaries[i], routed_.frames[i]};
    const FragmentTable::First* first = fragments_.recall(fragment, clock_.flow_time);
    if (first == nullptr) {
        if (!fragments_.has_room()) exceptions_.drop(fragments_.take_oldest(), packet::Fate::orphan_fragment);
        fragments_.wait(fragment, clock_.flow_time);
        round_.waiting |= bit_of(i);
        return true;
    }
    classify::Verdict flow = first->verdict;
    if (first->revision != snapshot_->revision) {
        const packet::Summary summary{first->routed};
        config::Details details{.state = first->state};
        tables_->classify({&summary, 1}, &details, &flow);
        flow.take_guard();
        if (flow.fate == packet::Fate::inspect)
            flow = tables_->final_verdict(summary.key, flow, std::nullopt);
        if (is_drop(first->verdict.fate)) flow = {.fate = first->verdict.fate};
    }
    of_flows_[i] = std::bit_cast<cache::Result>(flow);
    routed_.summaries[i].key.set_dst(first->routed.dst());
    targets_[i] = first->to;
    if (first->translated) round_.translated |= bit_of(i);
    round_.later_fragments |= bit_of(i);
    return true;
}

void Tracker::drop_waiting_fragments() {
    while (fragments_.oldest() != nullptr)
        exceptions_.drop(fragments_.take_oldest(), packet::Fate::orphan_fragment);
}

}  // namespace sluice::datapath
