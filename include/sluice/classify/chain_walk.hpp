#pragma once

#include <array>
#include <span>

#include "sluice/classify/rule_effects.hpp"
#include "sluice/classify/rule_set.hpp"

namespace sluice::classify {

/// Takes a batch of packets through a list of rules and the chains that it jumps to, all packets together.
class ChainWalk {
public:
    template <class Value>
    using ByPacket = std::array<Value, cache::max_burst>;

    /// Without `effects` it is for flows: it follows typical packets, and finds their checklists.
    ChainWalk(const RuleSet& rules, std::span<const packet::Summary> packets, const config::Details* details,
              RuleEffects* effects)
        : rules_(rules), packets_(packets), batch_{packets.data(), details}, effects_(effects) {}

    /// Takes the packets in `mask` through `list`. Only their results below mean anything.
    void run(const Chain& list, cache::BurstMask mask = ~cache::BurstMask{0});

    /// Gives the verdict of a flow in `touched` its checklist.
    void add_checklist(std::size_t i, Verdict& verdict) const;

    ByPacket<RuleId> decided_by;   ///< RuleId::none for the default action.
    ByPacket<RuleId> ended_at;     ///< The rule of `list` that decided, or whose jump did.
    ByPacket<std::uint8_t> marks;  ///< The DSCP of the last rule that marked and went on.
    cache::BurstMask touched = 0;  ///< The packets that may have a mark or a checklist.

private:
    /// Of the packets that came into a chain.
    struct Progress {
        cache::BurstMask open;  ///< Still in the chain.
        cache::BurstMask decided = 0;
        ByPacket<RuleId> indexed;  ///< The first match among the chain's indexed rules.
    };

    /// Returns the packets that the chain decided.
    cache::BurstMask visit(const Chain& chain, cache::BurstMask packets, ByPacket<RuleId>* ended);
    void visit_block(const rules::RuleBlock& block, const RuleId* ids, Progress& progress,
                     ByPacket<RuleId>* ended);
    void apply(RuleId id, cache::BurstMask packets, Progress& progress, ByPacket<RuleId>* ended);

    /// Returns the flows whose typical packets match the rule.
    cache::BurstMask append_to_checklists(RuleId id, cache::BurstMask packets);

    ByPacket<Guard> guards_{};
    ByPacket<ChecklistId> checklists_;  ///< Of `listed_`.
    ByPacket<std::uint8_t> lengths_;    ///< Of those checklists.
    cache::BurstMask listed_ = 0;
    cache::BurstMask overturnable_ = 0;  ///< See Verdict::may_be_overturned.
    const RuleSet& rules_;
    std::span<const packet::Summary> packets_;
    rules::Batch batch_;
    RuleEffects* effects_;
};

}  // namespace sluice::classify
