#pragma once

#include "sluice/datapath/burst.hpp"

namespace sluice::datapath {

/// What became of one packet.
struct Outcome {
    packet::Fate fate = packet::Fate::forward;
    classify::RuleId rule = classify::RuleId::none;
    packet::InterfaceId out{};  ///< If forwarded.
    std::uint16_t frames = 0;   ///< How many leave for it: one, or its fragments, or none.
};

/// Is told what becomes of every packet, on the worker that decides it and before its frames leave.
/// This base class ignores it all.
class VerdictSink {
public:
    virtual ~VerdictSink() = default;

    /// The packets in `mask` have their verdicts. Each is sent to its verdict's next hop as one frame, unless
    /// on_drops() or on_outcome() follows for it.
    virtual void on_verdicts(const Burst& /*burst*/, BurstMask /*mask*/) {}
    /// The packets in `mask` are dropped as their verdicts say.
    virtual void on_drops(const Burst& /*burst*/, BurstMask /*mask*/) {}
    /// The final outcome of any other packet.
    virtual void on_outcome(rte_mbuf* /*frame*/, const Outcome& /*outcome*/) {}
};

}  // namespace sluice::datapath
