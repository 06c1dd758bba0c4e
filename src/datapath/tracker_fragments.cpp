// Later fragments get the verdict and the translation of their first.

#include "sluice/datapath/tracker.hpp"

namespace sluice::datapath {
namespace {

/// A first fragment has been counted and logged, and has taken its share of any limit.
struct NoEffects final : classify::RuleEffects {
    cache::BurstMask within_limit(classify::RuleId /*rule*/, cache::BurstMask packets) override {
        return packets;
    }
    void pass(classify::RuleId /*rule*/, cache::BurstMask /*packets*/) override {}
};

}  // namespace

void Tracker::remember_first_fragment(const Burst& burst, const TrackedFacts& tracked, std::size_t i) {
    FragmentTable::First first{.arrived = burst.summaries[i].key,
                               .routed = routed_.summaries[i].key,
                               .to = targets_[i],
                               .verdict = verdict(i),
                               .revision = snapshot_->revision,
                               .translated = (round_.translated & bit_of(i)) != 0};
    read_details(routed_.summaries[i], routed_.frames[i], first.details);
    tracked.add_to(first.details, i);
    first.details.before_nat = nullptr;
    // With no connection, a shorter fragment would leave untranslated.
    if ((round_.stopped_by_link & bit_of(i)) != 0) first.verdict.fate = packet::Fate::orphan_fragment;
    fragments_.remember({burst.summaries[i], burst.frames[i]}, first, clock_.flow_time);
}

classify::Verdict Tracker::verdict_now(const FragmentTable::First& first) const {
    if (revisions_.of(first.routed) <= first.revision) return first.verdict;
    if (is_drop(first.verdict.fate)) return {.fate = first.verdict.fate};
    const packet::Summary summary{first.routed};
    config::Details details = first.details;
    details.before_nat = &first.arrived;
    NoEffects effects;
    classify::Verdict now;
    tables_->judge({&summary, 1}, &details, effects, &now);
    return now.fate == packet::Fate::inspect ? tables_->final_verdict(summary.key, now, std::nullopt) : now;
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
    of_flows_[i] = std::bit_cast<cache::Result>(verdict_now(*first));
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
