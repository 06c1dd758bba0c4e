#include "sluice/classify/chain_walk.hpp"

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
            guards[i] |= guard & -here;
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
        for_each_packet(packets, [&](std::size_t i) { guards[i] |= Guards::always; });
    }
    if (step.limiter) {
        const BurstMask within = effects_ ? effects_->within_limit(id, packets) : packets;
        packets = rules_.rule(id).limit->over ? packets & ~within : within;
        if (packets == 0) return;
    }
    if (effects_ && step.next != Next::none) effects_->pass(id, packets);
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

}  // namespace sluice::classify
