#include "sluice/datapath/judge.hpp"

#include <algorithm>
#include <utility>

#include "sluice/arch/equal_lanes.hpp"
#include "sluice/datapath/steer.hpp"

namespace sluice::datapath {
namespace {

/// RFC 1858: a first fragment that ends before the TCP flags would slip past the rules on them.
bool hides_tcp_flags(const packet::Summary& summary, rte_mbuf* frame) {
    if (summary.tcp_flags != 0 || !has(config::Needs::tcp, summary.key)) return false;
    const packet::ParsedIp ip = eal::parse_ip_in(frame, summary.ip_offset, summary.key.family());
    return ip.length <= ip.transport_offset + packet::tcp::flags;
}

/// Whether a rule that drops would replace this verdict. Martians keep their reason, and an earlier payload
/// rule may yet decide.
bool yields_to_drop(classify::Verdict verdict) {
    using packet::Fate;
    return verdict.fate != Fate::martian_source && verdict.fate != Fate::martian_destination &&
           verdict.fate != Fate::inspect;
}

}  // namespace

void Judge::adopt(const snapshot::Snapshot& snapshot, const snapshot::WorkerState& state) {
    snapshot_ = &snapshot;
    rules_ = &snapshot.tables->rule_set();
    effects_.adopt(snapshot, state);
    inspector_ = state.inspector.get();
    lowers_mss_ = std::ranges::any_of(snapshot.config->interfaces,
                                      [](const auto& each) { return each.tcp_mss.has_value(); });
    is_needed_ = rules_->checklists || rules_->patterns || rules_->logs || lowers_mss_;
}

void Judge::judge(Burst& burst, BurstMask packets) {
    if (rules_->checklists) run_checklists(burst, packets);
    if (rules_->patterns) inspect(burst, packets);
    if (snapshot_->steers)
        steer(*snapshot_, clock_.flow_time, burst, packets & burst.marks.overruled, burst.verdicts);
    if (rules_->logs && burst.mode.origin != Burst::Origin::held) effects_.log_decided(burst, packets);
    if (lowers_mss_) effects_.lower_mss(burst, packets);
}

// A burst has few different checklists, so the packets of each go through it together.
void Judge::run_checklists(Burst& burst, BurstMask packets) {
    ByPacket<std::uint16_t> ids;
    for (std::size_t i = 0; i < burst_size; ++i)
        ids[i] = static_cast<std::uint16_t>(burst.verdicts[i].checklist);
    const auto with_id = [&](std::uint16_t id) {
        return arch::equal_lanes<32>(ids.data(), id) | BurstMask{arch::equal_lanes<32>(&ids[32], id)} << 32;
    };
    BurstMask tripped = 0;
    classify::Checklist checklist;
    for (packets &= ~with_id(0); packets != 0;) {
        const std::uint16_t id = ids[first_packet(packets)];
        const BurstMask group = packets & with_id(id);
        packets &= ~group;
        rules_->checklists->read(classify::ChecklistId{id}, checklist);
        if (checklist.guard != 0) tripped |= trip_guard(burst, group, checklist.guard);
        if (checklist.count != 0) run_checklist(burst, group & ~tripped, checklist.rules());
    }
    if (tripped != 0) classify_each(burst, tripped);
}

void Judge::run_checklist(Burst& burst, BurstMask packets, std::span<const classify::RuleId> checklist) {
    for (std::size_t at = 0; at < checklist.size() && packets != 0; ++at) {
        const classify::Step& step = rules_->step_of(checklist[at]);
        effects_.begin(burst, burst.routed());
        const BurstMask matching = effects_.meet(*rules_, checklist[at], burst.routed(), packets);
        BurstMask atypical = step.matches_typical ? packets & ~matching : matching;
        packets &= ~atypical;
        for_each_packet(step.drops_atypical ? atypical : 0, [&](std::size_t i) {
            if (!yields_to_drop(burst.verdicts[i])) return;
            burst.overrule(i, rules_->outcome_of(checklist[at]).verdict);
            atypical &= ~bit_of(i);
        });
        if (atypical != 0) classify_each(burst, atypical, checklist.first(at + 1));
    }
}

[[gnu::flatten]] BurstMask Judge::trip_guard(const Burst& burst, BurstMask packets,
                                             classify::Guard guard) const {
    const classify::Guards& guards = *rules_->guards;
    const bool needs_ip_header = guards.needs_ip_header();
    BurstMask tripped = 0;
    for_each_packet(packets, [&](std::size_t i) {
        config::Details details = details_in(burst.summaries[i]);
        if (needs_ip_header) add_ip_header(details, burst.summaries[i], burst.frames[i]);
        if ((guard & guards.tripped_by(details)) != 0) [[unlikely]]
            tripped |= bit_of(i);
    });
    return tripped;
}

void Judge::classify_each(Burst& burst, BurstMask packets, std::span<const classify::RuleId> met) {
    const packet::Summary* const routed = burst.routed();
    const bool tracks = snapshot_->connections != nullptr;
    std::size_t count = 0;
    for_each_packet(packets, [&](std::size_t i) {
        if (hides_tcp_flags(routed[i], burst.frames[i])) [[unlikely]] {
            burst.overrule(i, classify::Verdict{.fate = packet::Fate::bad_fragment});
            packets &= ~bit_of(i);
            return;
        }
        read_details(routed[i], burst.frames[i], details_[count]);
        if (tracks) burst.add_tracking_details(i, details_[count]);
        summaries_[count] = routed[i];
        positions_[count++] = i;
    });
    effects_.begin(burst, summaries_.data(), positions_.data());
    effects_.resume_after(met);
    snapshot_->tables->judge({summaries_.data(), count}, details_.data(), effects_, verdicts_.data());
    effects_.resume_after({});
    counters_.judged.add(count);
    count = 0;
    for_each_packet(packets, [&](std::size_t i) {
        burst.flow_verdicts[i] = std::exchange(burst.verdicts[i], verdicts_[count++]);
    });
    burst.marks.overruled |= packets;
}

void Judge::inspect(Burst& burst, BurstMask packets) const {
    for_each_packet(packets, [&](std::size_t i) {
        if (burst.verdicts[i].fate != packet::Fate::inspect) [[likely]]
            return;
        const packet::Summary& summary = burst.routed()[i];
        const packet::ParsedIp ip =
            eal::parse_ip_in(burst.frames[i], summary.ip_offset, summary.key.family());
        burst.overrule(
            i, inspector_->inspect(*snapshot_->tables, summary.key.without_path_hint(), burst.verdicts[i],
                                   burst.frames[i], ip, summary.ip_offset, clock_.flow_time));
    });
}

}  // namespace sluice::datapath
