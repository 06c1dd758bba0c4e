#pragma once

#include "sluice/datapath/packet_effects.hpp"

namespace sluice::datapath {

/// The stage `judge`: does what a flow's verdict cannot settle for all its packets. That is the flow's
/// checklist, rules on what differs between its packets, payloads, `log` and `tcp_mss`.
class Judge {
public:
    Judge(const WorkerClock& clock, PacketLog& log, counters::WorkerCounters& counters)
        : clock_(clock), counters_(counters), effects_(clock, log, counters) {}

    void adopt(const snapshot::Snapshot& snapshot, const snapshot::WorkerState& state);

    /// Afterwards each packet's verdict is its own, and none is Fate::inspect.
    void run(Burst& burst, BurstMask packets) {
        if (is_needed_) judge(burst, packets & ~burst.marks.judged);
    }
    /// Call it after `commit`, which has opened the connections that `over_connections` has let pass.
    void count_opened(const Burst& burst) { effects_.count_opened(burst); }

private:
    void judge(Burst& burst, BurstMask packets);
    void run_checklists(Burst& burst, BurstMask packets);
    /// Takes packets through the rules of their checklist, which must be the same for all.
    void run_checklist(Burst& burst, BurstMask packets, std::span<const classify::RuleId> checklist);
    /// Returns the packets that differ from a typical one in a field that `guard` names.
    [[nodiscard]] BurstMask trip_guard(const Burst& burst, BurstMask packets, classify::Guard guard) const;
    /// Takes each of the packets through all the rules, with all its details. See RuleEffects::resume_after()
    /// for `met`.
    void classify_each(Burst& burst, BurstMask packets, std::span<const classify::RuleId> met = {});
    void inspect(Burst& burst, BurstMask packets) const;

    const WorkerClock& clock_;
    counters::WorkerCounters& counters_;
    PacketEffects effects_;

    const snapshot::Snapshot* snapshot_ = nullptr;
    const classify::RuleSet* rules_ = nullptr;
    classify::Inspector* inspector_ = nullptr;
    bool lowers_mss_ = false;
    bool is_needed_ = false;

    /// The packets of classify_each(), side by side.
    ByPacket<packet::Summary> summaries_;
    ByPacket<std::uint8_t> positions_{};
    ByPacket<config::Details> details_;
    ByPacket<classify::Verdict> verdicts_;
};

}  // namespace sluice::datapath
