#pragma once

#include "sluice/classify/rule_effects.hpp"
#include "sluice/datapath/burst.hpp"
#include "sluice/datapath/reports/packet_log.hpp"
#include "sluice/packet/rewrite.hpp"
#include "sluice/snapshot/snapshot.hpp"

namespace sluice::datapath {

/// What a packet's Summary says about it.
inline config::Details details_in(const packet::Summary& summary) {
    return {.tcp_flags = config::TcpFlags{summary.tcp_flags}, .length = config::IpLength{summary.ip_length}};
}

inline void add_ip_header(config::Details& details, const packet::Summary& summary, const rte_mbuf* frame) {
    const std::uint8_t* ip = eal::data_of(frame) + summary.ip_offset;
    details.dscp = config::Dscp{dscp_of(summary.key.family(), ip)};
    details.ttl = config::Ttl{hop_limit(summary.key.family(), ip)};
}

/// Sets `details` to all that the packet itself says.
void read_details(const packet::Summary& summary, rte_mbuf* frame, config::Details& details);

/// What rules do to the packets of a worker's burst, for `judge`: they charge limits, test and fill dynamic
/// sets, count, log and lower the MSS.
class PacketEffects final : public classify::RuleEffects {
public:
    PacketEffects(const WorkerClock& clock, PacketLog& log, counters::WorkerCounters& counters)
        : RuleEffects(clock.flow_time), log_(log), counters_(counters) {}

    void adopt(const snapshot::Snapshot& snapshot, const snapshot::WorkerState& state);

    /// Sets the batch that the masks of meet() refer to. Its packet `i` has the key `packets[i]` and stands
    /// at `positions[i]` in the burst. Null `positions` mean that the batch is the burst.
    void begin(Burst& burst, const packet::Summary* packets, const std::uint8_t* positions = nullptr) {
        burst_ = &burst;
        packets_ = packets;
        positions_ = positions;
        is_repeating_ = burst.mode.origin == Burst::Origin::held;
    }

    /// These two act on the final verdicts: the deciding rule's `log`, and the interfaces' `tcp_mss`.
    void log_decided(const Burst& burst, BurstMask packets);
    void lower_mss(const Burst& burst, BurstMask packets) const;

    /// See Judge::count_opened().
    void count_opened(const Burst& burst) {
        if (opening_count_ != 0) add_openings(burst);
    }

private:
    /// A packet that an `over_connections` rule has seen before it had a connection.
    struct Opening {
        conntrack::HostCounts::Key host;
        std::uint8_t position;
        bool is_over;
    };

    BurstMask over_connections(classify::RuleId rule, BurstMask packets) override;
    BurstMask within_limit(classify::RuleId rule, BurstMask packets) override;
    void pass(classify::RuleId rule, BurstMask packets) override;

    [[nodiscard]] std::size_t position_of(std::size_t i) const { return positions_ ? positions_[i] : i; }
    [[nodiscard]] rte_mbuf* frame_of(std::size_t i) const { return burst_->frames[position_of(i)]; }
    bool note_opening(conntrack::HostCounts::Key host, std::size_t position, std::uint32_t allowed);
    void add_openings(const Burst& burst);
    void count_connection(conntrack::HostCounts::Key host, const Burst& burst, std::size_t position);
    void add_to_set(const classify::Step::Addition& addition, BurstMask packets);
    [[nodiscard]] rules::Time log_time() const;
    void log(const packet::Summary& summary, rte_mbuf* frame, classify::Verdict verdict);
    void lower_mss(const packet::Summary& summary, rte_mbuf* frame, config::TcpMss mss,
                   packet::InterfaceId link) const;

    PacketLog& log_;
    counters::WorkerCounters& counters_;

    const snapshot::Snapshot* snapshot_ = nullptr;
    const classify::RuleSet* rules_ = nullptr;
    counters::TrafficCounter* rule_counters_ = nullptr;
    conntrack::HostCounts* host_counts_ = nullptr;

    Burst* burst_ = nullptr;
    const packet::Summary* packets_ = nullptr;
    const std::uint8_t* positions_ = nullptr;
    /// The packets have met the rules before. They are within every limit, and are not counted, logged or
    /// added to a set again.
    bool is_repeating_ = false;

    std::size_t opening_count_ = 0;
    std::array<Opening, burst_size * conntrack::HostCounts::rules_for_each> openings_{};
};

}  // namespace sluice::datapath
