#pragma once

#include <span>

#include "sluice/cache/burst_mask.hpp"
#include "sluice/classify/rule_set.hpp"

namespace sluice::classify {

/// Does for single packets what a rule does beyond matching fields and deciding. Each mask is of the batch
/// that is being judged.
class RuleEffects {
public:
    /// Takes packets that match the fields of a rule with Step::sees_each through the rest of it: dynamic
    /// sets, `over_connections`, the limit, and then pass(). Returns the packets that match the whole rule.
    cache::BurstMask meet(const RuleSet& rules, RuleId id, const packet::Summary* packets,
                          cache::BurstMask mask);

    /// Tells meet() that the packets have been through these rules of their checklist already, and that the
    /// last of them, and no other, did not answer as for a typical packet.
    void resume_after(std::span<const RuleId> met) { already_met_ = met; }

protected:
    ~RuleEffects() = default;

    /// Each of these three returns the part of `packets` that its name says.
    virtual cache::BurstMask in_set(const rules::DynamicSet& set, config::Side side,
                                    cache::BurstMask packets) = 0;
    virtual cache::BurstMask over_connections(RuleId rule, cache::BurstMask packets) = 0;
    virtual cache::BurstMask within_limit(RuleId rule, cache::BurstMask packets) = 0;
    /// The packets match a rule that does not decide, or that adds to a set.
    virtual void pass(RuleId rule, cache::BurstMask packets) = 0;

private:
    std::span<const RuleId> already_met_;
};

}  // namespace sluice::classify
