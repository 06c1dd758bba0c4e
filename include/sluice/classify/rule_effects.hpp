#pragma once

#include "sluice/cache/burst_mask.hpp"
#include "sluice/classify/verdict.hpp"

namespace sluice::classify {

/// Does for single packets what rules do beside deciding. Each mask is of the batch that is being judged.
class RuleEffects {
public:
    /// These match the fields of a rule with a limit. Returns those that are within its rate.
    virtual cache::BurstMask within_limit(RuleId rule, cache::BurstMask packets) = 0;
    /// These match a rule that continues, jumps or returns.
    virtual void pass(RuleId rule, cache::BurstMask packets) = 0;

protected:
    ~RuleEffects() = default;
};

}  // namespace sluice::classify
