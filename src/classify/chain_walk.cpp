#include "sluice/classify/chain_walk.hpp"

#include <utility>

namespace sluice::classify {

using cache::BurstMask;
using cache::for_each_packet;
using config::Next;

void ChainWalk::run(const Chain& list, BurstMask mask) {
    decided_by.fill(RuleId::none);
    ended_at.fill(RuleId::none);
    marks.fill(Verdict::keep_dscp);
    visit(list, mask & cache::first_packets(packets_.size()), &ended_at);
}

// NOLINTBEGIN(misc-no-recursion): config::limits::chain_depth bounds it
BurstMask ChainWalk::visit(const Chain& chain, BurstMask packets, ByPacket<RuleId>* ended) {
    Progress progress;
    progress.open = packets;
    progress.indexed.fill(RuleId::none);
    if (chain.index) {
        ByPacket<rules::Rank> ranks;
        chain.index->find(packets_, ranks.data(), packets);
        for (std::size_t i = 0; i < packets_.size(); ++i)
            progress.indexed[i] = chain.outcomes[ranks[i]].verdict.rule;
    }
    for (std::size_t at = 0; at < chain.blocks.size() && progress.open != 0; ++at)
        visit_block(chain.blocks[at], &chain.others[at * rules::RuleBlock::capacity], progress, ended);
    BurstMask decided = progress.decided;
    for_each_packet(progress.open, [&](std::size_t i) {
        decided_by[i] = progress.indexed[i];
        if (ended) (*ended)[i] = progress.indexed[i];
        decided |= BurstMask{progress.indexed[i] != RuleId::none} << i;
    });
    return decided;
}

void ChainWalk::visit_block(const rules::RuleBlock& block, const RuleId* ids, Progress& progress,
                            ByPacket<RuleId>* ended) {
    const auto reach = [&](RuleId id, std::size_t i) { return precedes(id, progress.indexed[i]); };
    rules::RuleMasks by_flow;
    BurstMask left = progress.open &
                     cache::packets_where(packets_.size(), [&](std::size_t i) { return reach(ids[0], i); });
    left = block.match_flows(batch_, left, by_flow);
    if (left == 0) return;
    rules::RuleMasks by_packet = by_flow;
    block.match_packets(batch_, left, by_packet);

    rules::RuleMask candidates = 0;
    for_each_packet(left, [&](std::size_t i) { candidates |= by_flow[i]; });
    for (; candidates != 0 && left != 0; candidates &= candidates - 1) {
        const int bit = std::countr_zero(candidates);
        const Guard guard = rules_.step_of(ids[bit]).guard;
        BurstMask reached = 0, matching = 0;
        for_each_packet(left, [&](std::size_t i) {
            const BurstMask here = by_flow[i] >> bit & BurstMask{reach(ids[bit], i)};
            guards_[i] |= guard & -here;
            reached |= here << i;
            matching |= (here & by_packet[i] >> bit) << i;
        });
        if (guard != 0) touched |= reached;
        if (matching != 0) apply(ids[bit], matching, progress, ended);
        left &= progress.open;
    }
}

void ChainWalk::apply(RuleId id, BurstMask packets, Progress& progress, ByPacket<RuleId>* ended) {
    const Step& step = rules_.step_of(id);
    if (step.sees_each) {
        touched |= packets;
        packets = effects_ ? effects_->meet(rules_, id, packets_.data(), packets)
                           : append_to_checklists(id, packets);
        if (packets == 0) return;
    }
    switch (step.next) {
        case Next::none: for_each_packet(packets, [&](std::size_t i) { decided_by[i] = id; }); break;
        case Next::first_of_chain: packets = visit(rules_.chains[step.chain], packets, nullptr); break;
        case Next::after_jump: progress.open &= ~packets; return;
        case Next::following:
            if (const std::uint8_t dscp = rules_.outcome_of(id).verdict.dscp; dscp != Verdict::keep_dscp)
                for_each_packet(packets, [&](std::size_t i) { marks[i] = dscp; });
            return;
    }
    if (ended) for_each_packet(packets, [&](std::size_t i) { (*ended)[i] = id; });
    progress.decided |= packets;
    progress.open &= ~packets;
}
// NOLINTEND(misc-no-recursion)

BurstMask ChainWalk::append_to_checklists(RuleId id, BurstMask packets) {
    for_each_packet(packets & ~listed_, [&](std::size_t i) {
        checklists_[i] = ChecklistId::none;
        lengths_[i] = 0;
    });
    listed_ |= packets;
    // Most flows have come the same way as the one before.
    ChecklistId before = Checklists::overflow, after = Checklists::overflow;
    for_each_packet(packets, [&](std::size_t i) {
        if (std::exchange(before, checklists_[i]) != checklists_[i])
            after = lengths_[i] < Checklist::longest ? rules_.checklists->append(before, id)
                                                     : Checklists::overflow;
        checklists_[i] = after;
        ++lengths_[i];
    });
    const Step& step = rules_.step_of(id);
    if (rules_.rule(id).has_live_tests() && !step.drops_atypical) overturnable_ |= packets;
    return step.matches_typical ? packets : 0;
}

void ChainWalk::add_checklist(std::size_t i, Verdict& verdict) const {
    const Guard guard = guards_[i] == 0 ? 0 : guards_[i] & Guards::possible_for(packets_[i].key);
    const ChecklistId rules = (listed_ & cache::bit_of(i)) != 0 ? checklists_[i] : ChecklistId::none;
    verdict.checklist = rules_.checklists->with_guard(rules, guard);
    verdict.may_be_overturned = guard != 0 || (overturnable_ & cache::bit_of(i)) != 0;
}

}  // namespace sluice::classify
