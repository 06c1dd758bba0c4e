#pragma once

#include <chrono>
#include <cstdint>
#include <queue>
#include <string_view>
#include <vector>

#include "sluice/trace/synthetic_rules.hpp"

namespace sluice::trace {

/// Flows that behave alike. `active` of them are open at a time, and one that ends is replaced.
struct FlowClass {
    /// This class's share of the preset's packet rate.
    double packet_share = 0;
    std::uint32_t active = 1;
    /// Lengths in packets follow a Pareto distribution of this shape, capped at `longest`.
    double shortest = 1;
    double longest = 1;
    double shape = 1;
    double tcp_share = 0;
    /// The share of TCP flows whose first packet is a SYN.
    double syn_share = 1;
    /// Packets come in trains of this mean length, as a window of TCP segments does. Each flow spaces them
    /// evenly, at most `widest_gap` packets of the link apart.
    double train = 1;
    double widest_gap = 1;
    /// Instead of in trains, each flow sends at its own steady tick.
    bool periodic = false;
};

struct TrafficPreset {
    std::string_view name;
    std::string_view description;
    double packets_a_second = 0;
    std::vector<FlowClass> classes;
};

/// The first is the default.
const std::vector<TrafficPreset>& traffic_presets();

/// Throws InputError, with the valid names, if there is no such preset.
const TrafficPreset& traffic_preset(std::string_view name);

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
        bool carries_data = false;  ///< If false, the flow only acknowledges data.
        bool acks_last = false;     ///< It closes first, so an ACK follows its FIN.
    };

    /// A flow's next packet. If `packets_left` is zero, it is the start of the class's next train instead.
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
