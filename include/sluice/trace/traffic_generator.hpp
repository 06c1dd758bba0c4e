#pragma once

#include <chrono>
#include <queue>
#include <vector>

#include "sluice/trace/synthetic_rules.hpp"
#include "sluice/trace/traffic_preset.hpp"

namespace sluice::trace {

struct SyntheticPacket {
    std::chrono::nanoseconds time{};  ///< Since 1970, and never going back.
    packet::FlowKey key;
    std::uint32_t number = 0;        ///< Within its flow, from 0.
    std::uint16_t frame_length = 0;  ///< What such a packet would have on a real link.
    std::uint8_t tcp_flags = 0;
};

struct TrafficOptions {
    std::uint64_t seed = 1;
    std::size_t rule_count = 1000;
    double ipv6_share = 0;  ///< Of flows.
};

/// An endless stream of a preset's packets, in constant memory, with rules that its flows match.
class TrafficGenerator {
public:
    TrafficGenerator(TrafficPreset preset, const TrafficOptions& options);

    SyntheticPacket next();
    [[nodiscard]] const std::vector<SyntheticRule>& rules() const { return rules_.all(); }

private:
    struct Flow {
        packet::FlowKey key;
        std::uint32_t sent = 0;
        std::uint32_t length = 0;
        double gap = 0;
        bool opens_with_syn = false;
        bool carries_data = false;  ///< Else it acknowledges the other direction's.
        bool acks_last = false;     ///< It closes first, so an ACK follows its FIN.
    };

    /// A flow's next packet or, with none left, the start of its class's next train.
    struct Event {
        double time;  ///< In mean gaps between packets of the link.
        std::uint32_t flow_class;
        std::uint32_t flow;
        std::uint32_t packets_left;

        bool operator<(const Event& other) const { return time > other.time; }
    };

    Flow open_flow(const FlowClass& kind);
    void start_train(const Event& arrival);
    SyntheticPacket send(const Event& event);
    std::uint8_t tcp_flags(const Flow& flow, bool ends_train);
    std::uint16_t frame_length(const Flow& flow, const FlowClass& kind, std::uint8_t flags);

    TrafficPreset preset_;
    double ipv6_share_;
    Random random_;
    SyntheticRules rules_;
    std::vector<std::vector<Flow>> flows_;  ///< The open ones of each class.
    std::priority_queue<Event> events_;
};

}  // namespace sluice::trace
