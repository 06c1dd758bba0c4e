#pragma once

#include "sluice/classify/rule_set.hpp"
#include "sluice/datapath/burst.hpp"
#include "sluice/datapath/reports/packet_log.hpp"
#include "sluice/snapshot/snapshot.hpp"

namespace sluice::datapath {

/// Sets `details` to what the packet itself says.
void read_details(const packet::Summary& summary, rte_mbuf* frame, config::Details& details);

/// The stage `judge`: does what a flow's verdict cannot settle for all its packets. That is rules on what
/// differs between them, limits, `continue`, payloads, `log` and `tcp_mss`.
class Judge final : private classify::RuleEffects {
public:
    Judge(const WorkerClock& clock, PacketLog& log, counters::WorkerCounters& counters)
        : clock_(clock), log_(log), counters_(counters) {}

    void adopt(const snapshot::Snapshot& snapshot, const snapshot::WorkerState& state);

    /// Afterwards each packet's verdict is its own, and none is Fate::inspect.
    void run(Burst& burst, BurstMask packets) {
        if (is_needed_) judge(burst, packets & ~burst.marks.judged);
    }

private:
    void judge(Burst& burst, BurstMask packets);
    /// Returns the packets that differ from their flow's typical one in a way that a rule on its way tests.
    [[nodiscard]] BurstMask trip_guards(const Burst& burst, BurstMask packets) const;
    /// Takes each of the packets through the rules, with all its details.
    void classify_each(Burst& burst, BurstMask packets);
    BurstMask within_limit(classify::RuleId rule, BurstMask packets) override;
    BurstMask charge(rules::RateLimiter& limiter, BurstMask packets);
    void pass(classify::RuleId rule, BurstMask packets) override;
    void inspect(Burst& burst, BurstMask packets) const;
    [[nodiscard]] rules::RateLimiter::Time log_time() const;
    void log_decided(const Burst& burst, BurstMask packets);
    void log(const packet::Summary& summary, rte_mbuf* frame, classify::Verdict verdict);
    void lower_mss(const packet::Summary& summary, rte_mbuf* frame, classify::Verdict verdict) const;
    void lower_mss(const packet::Summary& summary, rte_mbuf* frame, config::TcpMss mss,
                   packet::InterfaceId link) const;

    const WorkerClock& clock_;
    PacketLog& log_;
    counters::WorkerCounters& counters_;

    const snapshot::Snapshot* snapshot_ = nullptr;
    const classify::RuleSet* rules_ = nullptr;
    counters::TrafficCounter* rule_counters_ = nullptr;
    classify::Inspector* inspector_ = nullptr;
    bool lowers_mss_ = false;
    bool is_needed_ = false;
    /// The packets have met the rules before. They are within every limit, and are not counted or logged
    /// again.
    bool is_repeating_ = false;

    /// The packets of classify_each(), side by side. The masks of RuleEffects are of these.
    ByPacket<packet::Summary> summaries_;
    ByPacket<rte_mbuf*> frames_{};
    ByPacket<config::Details> details_;
    ByPacket<classify::Verdict> verdicts_;
    BurstMask first_fragments_ = 0;
    ByPacket<MetLimits*> met_limits_{};  ///< Of `first_fragments_`.
};

}  // namespace sluice::datapath
