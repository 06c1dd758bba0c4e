#pragma once

#include <array>
#include <memory>
#include <span>
#include <vector>

#include "sluice/config/config.hpp"

namespace sluice::rules {

/// At most cache::max_burst packets.
struct Batch {
    const packet::Summary* packets;
    const config::Details* details;
};

/// One bit for each rule of a block, the first rule in the lowest.
using RuleMask = std::uint64_t;
using RuleMasks = std::array<RuleMask, cache::max_burst>;

class FieldTest;

/// Finds all that a packet matches among up to 64 rules, whatever their fields.
///
/// Each field is looked up alone, and gives the rules that it allows. A rule matches if every field allows
/// it. So lists add to the size and never multiply, `not` is a complement, and a set is searched where it
/// lies.
class RuleBlock {
public:
    static constexpr std::size_t capacity = 64;

    explicit RuleBlock(std::span<const config::Rule* const> rules);
    RuleBlock(RuleBlock&&) noexcept;
    ~RuleBlock();

    /// For each packet in `mask`, sets rules[i] by the fields that hold for its whole flow. Returns the
    /// packets that have any rule left.
    cache::BurstMask match_flows(Batch batch, cache::BurstMask mask, RuleMasks& rules) const;
    /// Narrows that by the fields that differ within a flow.
    void match_packets(Batch batch, cache::BurstMask mask, RuleMasks& rules) const;

private:
    RuleMask all_;
    std::vector<std::unique_ptr<const FieldTest>> flow_tests_, packet_tests_;
};

}  // namespace sluice::rules
