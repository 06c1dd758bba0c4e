#pragma once

#include <span>

#include "sluice/cache/burst_mask.hpp"
#include "sluice/classify/rule_set.hpp"

namespace sluice::classify {

/// Does for single packets what a rule does beyond matching fields and deciding. Each mask is of the batch
/// that is being judged.
///
/// This base class reads the dynamic sets, takes every packet to be within every limit, and changes nothing.
class RuleEffects {
public:
    /// `now` is read at each use, so it must outlive this.
    explicit RuleEffects(const rules::Time& now) : now_(now) {}
    virtual ~RuleEffects() = default;

    /// Takes packets that match the fields of a rule with Step::sees_each through the rest of it: dynamic
    /// sets, `over_connections`, the limit, and then pass(). Returns the packets that match the whole rule.
    cache::BurstMask meet(const RuleSet& rules, RuleId id, const packet::Summary* packets,
                          cache::BurstMask mask);

    /// Tells meet() that the packets have been through these rules of their checklist already, and that the
    /// last of them, and no other, did not answer as for a typical packet.
    void resume_after(std::span<const RuleId> met) { already_met_ = met; }

protected:
    [[nodiscard]] rules::Time now() const { return now_; }

    /// Each of these three returns the part of `mask` that its name says.
    virtual cache::BurstMask in_set(const rules::DynamicSet& set, config::Side side,
                                    const packet::Summary* packets, cache::BurstMask mask) {
        return set.find(packets, mask, side, now_);
    }
    virtual cache::BurstMask over_connections(RuleId /*rule*/, cache::BurstMask /*mask*/) { return 0; }
    virtual cache::BurstMask within_limit(RuleId /*rule*/, cache::BurstMask mask) { return mask; }
    /// The packets match a rule that does not decide, or that adds to a set.
    virtual void pass(RuleId /*rule*/, cache::BurstMask /*mask*/) {}

private:
    const rules::Time& now_;
    std::span<const RuleId> already_met_;
};

}  // namespace sluice::classify
