#pragma once

#include "sluice/classify/rule_set.hpp"
#include "sluice/datapath/burst.hpp"
#include "sluice/datapath/packet_log.hpp"
#include "sluice/snapshot/snapshot.hpp"

namespace sluice::datapath {

/// Sets `details` to what the packet itself says.
void read_details(const packet::Summary& summary, rte_mbuf* frame, config::Details& details);

/// What tracking has found out about the packets of a burst.
struct TrackedFacts {
    const config::ConnectionState* states = nullptr;
    const packet::Summary* before_nat = nullptr;
    cache::BurstMask has_dnat = 0;

    void add_to(config::Details& details, std::size_t i) const {
        details.state = states[i];
        details.before_nat = &before_nat[i].key;
        details.has_dnat = (has_dnat >> i & 1) != 0;
    }
};

/// Does what a flow's verdict cannot settle for all its packets: rules on what differs between them, limits,
/// `continue`, `log`, payloads and `tcp_mss`.
class PacketRules final : private classify::RuleEffects {
public:
    PacketRules(const WorkerClock& clock, PacketLog& log, counters::WorkerCounters& counters)
        : clock_(clock), log_(log), counters_(counters) {}

    /// While one lives, packets meet the rules for a second time. They are within every limit, and are not
    /// counted or logged again.
    class SecondLook {
    public:
        explicit SecondLook(PacketRules& rules) : is_on_(rules.is_second_look_) { is_on_ = true; }
        SecondLook(const SecondLook&) = delete;
        SecondLook& operator=(const SecondLook&) = delete;
        ~SecondLook() { is_on_ = false; }

    private:
        bool& is_on_;
    };

    void adopt(const snapshot::Snapshot& snapshot, const snapshot::WorkerState& state);

    /// False if the config has none of these. Then a flow's verdict is each packet's, and nothing below is
    /// needed.
    [[nodiscard]] bool is_active() const { return active_; }

    /// Returns the verdicts of the packets in `mask`, given those of their flows. They last until the next
    /// call.
    const Results& apply(const packet::Summary* packets, rte_mbuf* const* frames,
                         const cache::Result* of_flows, cache::BurstMask mask,
                         const TrackedFacts* tracked = nullptr);
    /// The final verdict of a packet that has Fate::inspect. Any config may call it.
    classify::Verdict inspect(const ParsedPacket& parsed, classify::Verdict verdict);

private:
    /// Copies the verdicts without their guards, and returns the packets that trip those.
    cache::BurstMask check_guards(const packet::Summary* packets, rte_mbuf* const* frames,
                                  const cache::Result* of_flows, cache::BurstMask mask);
    void judge(const packet::Summary* packets, rte_mbuf* const* frames, cache::BurstMask mask,
               const TrackedFacts* tracked);
    cache::BurstMask within_limit(classify::RuleId rule, cache::BurstMask packets) override;
    void pass(classify::RuleId rule, cache::BurstMask packets) override;
    [[nodiscard]] rules::RateLimiter::Time log_time() const;
    void log_decided(const packet::Summary* packets, rte_mbuf* const* frames, const cache::Result* verdicts,
                     cache::BurstMask mask);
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
    bool active_ = false;
    bool is_second_look_ = false;

    Results verdicts_{};
    Burst tripped_;  ///< The packets that are being judged.
    std::array<config::Details, burst_size> details_;
};

}  // namespace sluice::datapath
