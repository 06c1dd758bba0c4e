// Later fragments get the verdict and the translation of their first.

#include "sluice/conntrack/tcp.hpp"
#include "sluice/datapath/judge.hpp"
#include "sluice/datapath/track.hpp"

namespace sluice::datapath {
namespace {

using packet::Fate;

/// What the rules do for a later fragment. Its first has been counted and logged, and has stood for the whole
/// datagram at limits in packets. Limits in bytes charge for every fragment.
class LaterFragmentEffects final : public classify::RuleEffects {
public:
    LaterFragmentEffects(const classify::RuleSet& rules, const packet::Summary& first,
                         const MetLimits& of_first, const cache::Time& now, std::uint32_t bytes)
        : RuleEffects(now), rules_(rules), first_(first), of_first_(of_first), bytes_(bytes) {}

    /// Whether the fragment has exceeded a limit that its first was within.
    [[nodiscard]] bool is_over_credit() const { return is_over_credit_; }

private:
    BurstMask within_limit(classify::RuleId rule, BurstMask packets) override {
        rules::Limiter& limiter = *rules_.step_of(rule).limiter;
        if (of_first_.has_exceeded(limiter)) return 0;
        if (bytes_ == 0 || limiter.take_on_credit(now(), first_.key, bytes_)) return packets;
        is_over_credit_ = true;
        return 0;
    }

    const classify::RuleSet& rules_;
    const packet::Summary& first_;
    const MetLimits& of_first_;
    std::uint32_t bytes_;
    bool is_over_credit_ = false;
};

packet::FragmentPlace place_of(const Burst& burst, std::size_t i) {
    const packet::Summary& summary = burst.summaries[i];
    return eal::parse_ip_in(burst.frames[i], summary.ip_offset, summary.key.family()).place;
}

}  // namespace

void Tracker::remember_first_fragment(const Burst& burst, std::size_t i, classify::Verdict verdict) {
    const packet::FragmentPlace place = place_of(burst, i);
    FirstFragment first{.arrived = burst.summaries[i].key,
                        .routed = burst.routed()[i].key,
                        .length = place.length,
                        .limits = burst.met_limits[i],
                        .verdict = verdict,
                        .revision = snapshot_->revision,
                        .expires = clock_.flow_time + std::chrono::seconds{30}};
    if ((burst.marks.translated & bit_of(i)) != 0) first.translation = burst.translation(i);
    if ((burst.marks.has_connection & bit_of(i)) != 0) {
        first.handle = burst.handles[i];
        first.is_masqueraded = is_masqueraded(burst, i);
        if (first.arrived.protocol == packet::Protocol::tcp)
            first.tcp_end = conntrack::segment_end(burst.datagram(i));
    }
    read_details(burst.summaries[i], burst.frames[i], first.details);
    burst.add_tracking_details(i, first.details);
    first.details.before_nat = nullptr;
    fragments_.remember(first, place);
    early_fragments_.release(FragmentTable::datagram_key(first.arrived, place));
}

// The first fragment's verdict holds unless the rules or routes have changed, the later fragment has come by
// another interface, or it exceeds a limit. Then the rules judge the first's headers again, with the later
// fragment's interface. So a fragment cannot borrow a verdict that its own link would not get.
classify::Verdict Tracker::judge_later_fragment(const Burst& burst, std::size_t i,
                                                const FirstFragment& first) const {
    const packet::Summary& later = burst.summaries[i];
    // Another worker may have had a newer snapshot.
    const bool is_current =
        revisions_.of(first.routed) <= first.revision && first.revision <= snapshot_->revision;
    const bool is_dropped = is_drop(first.verdict.fate);
    const classify::Verdict of_first =
        is_current ? first.verdict : classify::Verdict{.fate = first.verdict.fate};
    const bool holds = is_dropped || (is_current && later.key.in == first.arrived.in);
    if (holds && !first.limits.has_paid_bytes()) return of_first;

    const classify::Tables& tables = *snapshot_->tables;
    packet::Summary summary{first.routed};
    summary.key.in = later.key.in;
    config::Details details = first.details;
    details.before_nat = &first.arrived;
    const bool has_paid = burst.mode.origin == Burst::Origin::held;
    LaterFragmentEffects effects{tables.rule_set(), summary, first.limits, clock_.flow_time,
                                 has_paid ? 0U : later.ip_length};
    classify::Verdict verdict;
    tables.judge({&summary, 1}, &details, effects, &verdict);
    if (is_dropped || (holds && !effects.is_over_credit())) return of_first;
    if (verdict.fate == Fate::inspect) verdict = tables.final_verdict(summary.key, verdict, std::nullopt);
    // The handle may be from an earlier table, if reloads have turned tracking off and on.
    if (snapshot_->steers && static_cast<std::size_t>(first.handle.id()) < table_->extent() &&
        session_->is_open(first.handle))
        steer(*snapshot_, clock_.flow_time, first.handle, summary.key, details, verdict);
    if (verdict.fate == Fate::forward && first.is_masqueraded && first.translation &&
        !egress_has_address(verdict, first.translation->src()))
        return classify::Verdict{.rule = verdict.rule, .fate = Fate::nat_no_address};
    return verdict;
}

bool Tracker::follow_first_fragment(Burst& burst, std::size_t i) {
    const packet::FlowKey& key = burst.summaries[i].key;
    const packet::FragmentPlace place = place_of(burst, i);
    const std::optional<FirstFragment> first = fragments_.recall(key, place, clock_.flow_time);
    if (!first) {
        if (!early_fragments_.has_room())
            exceptions_.drop(early_fragments_.take_oldest(), Fate::orphan_fragment);
        early_fragments_.add(burst.parsed(i), FragmentTable::datagram_key(key, place), clock_.flow_time);
        return false;
    }
    // It could overwrite what the rules have seen (RFC 1858 section 4, RFC 5722).
    if (place.offset < first->length) {
        burst.take_decision(i, classify::Verdict{.fate = Fate::bad_fragment}, std::nullopt);
        return true;
    }
    const bool is_counted = counts_usage_ && burst.mode.origin != Burst::Origin::held;
    const conntrack::Handle handle = first->tcp_end || is_counted
                                         ? session_->find(conntrack::plain_tuple(first->arrived))
                                         : conntrack::Handle{};
    if (handle.is_set() && is_counted) session_->count(handle, burst.summaries[i].ip_length);
    if (handle.is_set() && first->tcp_end)
        extend_segment((*session_)[handle].sides[handle.direction()], *first->tcp_end,
                       place.offset + place.length - first->length);
    burst.take_decision(i, judge_later_fragment(burst, i, *first), first->translation);
    return true;
}

void Tracker::poll_early_fragments() {
    // With one worker, each first fragment releases its later ones itself.
    if (snapshot_->workers.size() > 1) early_fragments_.release_logged(fragments_.log(), clock_.flow_time);
    const cache::Time now = arrivals_.now(clock_);
    while (early_fragments_.oldest() != nullptr &&
           (early_fragments_.oldest_is_overdue(now) || arrivals_.is_held_up_by(early_fragments_.oldest())))
        exceptions_.drop(early_fragments_.take_oldest(), Fate::orphan_fragment);
}

void Tracker::drop_waiting_fragments() {
    while (early_fragments_.oldest() != nullptr)
        exceptions_.drop(early_fragments_.take_oldest(), Fate::orphan_fragment);
}

}  // namespace sluice::datapath
