// Later fragments get the verdict and the translation of their first.

#include "sluice/datapath/judge.hpp"
#include "sluice/datapath/track.hpp"

namespace sluice::datapath {
namespace {

/// A first fragment has been counted and logged, and has taken its share of any limit.
struct NoEffects final : classify::RuleEffects {
    BurstMask within_limit(classify::RuleId /*rule*/, BurstMask packets) override { return packets; }
    void pass(classify::RuleId /*rule*/, BurstMask /*packets*/) override {}
};

}  // namespace

void Tracker::remember_first_fragment(const Burst& burst, std::size_t i, classify::Verdict verdict) {
    FragmentTable::First first{.arrived = burst.summaries[i].key,
                               .routed = burst.routed()[i].key,
                               .verdict = verdict,
                               .revision = snapshot_->revision};
    if ((burst.marks.translated & bit_of(i)) != 0) first.translation = burst.translation(i);
    read_details(burst.summaries[i], burst.frames[i], first.details);
    burst.add_tracking_details(i, first.details);
    first.details.before_nat = nullptr;
    fragments_.remember(burst.parsed(i), first, clock_.flow_time);
}

classify::Verdict Tracker::verdict_now(const FragmentTable::First& first) const {
    if (revisions_.of(first.routed) <= first.revision) return first.verdict;
    if (is_drop(first.verdict.fate)) return classify::Verdict{.fate = first.verdict.fate};
    const classify::Tables& tables = *snapshot_->tables;
    const packet::Summary summary{first.routed};
    config::Details details = first.details;
    details.before_nat = &first.arrived;
    NoEffects effects;
    classify::Verdict now;
    tables.judge({&summary, 1}, &details, effects, &now);
    return now.fate == packet::Fate::inspect ? tables.final_verdict(summary.key, now, std::nullopt) : now;
}

bool Tracker::follow_first_fragment(Burst& burst, std::size_t i) {
    const FragmentTable::First* first = fragments_.recall(burst.parsed(i), clock_.flow_time);
    if (first == nullptr) {
        if (!fragments_.has_room()) exceptions_.drop(fragments_.take_oldest(), packet::Fate::orphan_fragment);
        fragments_.wait(burst.parsed(i), clock_.flow_time);
        return false;
    }
    burst.take_decision(i, verdict_now(*first), first->translation);
    return true;
}

void Tracker::drop_overdue_fragments() {
    const cache::Time now = arrivals_.now(clock_);
    while (fragments_.oldest() != nullptr &&
           (fragments_.oldest_is_overdue(now) || arrivals_.is_held_up_by(fragments_.oldest())))
        exceptions_.drop(fragments_.take_oldest(), packet::Fate::orphan_fragment);
}

void Tracker::drop_waiting_fragments() {
    while (fragments_.oldest() != nullptr)
        exceptions_.drop(fragments_.take_oldest(), packet::Fate::orphan_fragment);
}

}  // namespace sluice::datapath
