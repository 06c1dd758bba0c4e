#pragma once

#include <cmath>

#include "sluice/cache/model.hpp"
#include "sluice/trace/random.hpp"

/// Packets for the caches' tests.
namespace sluice::cache::test {

/// A flow that is told from others by its number alone. Every third one is IPv6, with the number in its tail.
inline packet::Summary packet_of(std::uint32_t flow, std::uint8_t tcp_flags = packet::tcp_ack) {
    packet::FlowKey key{.protocol = packet::Protocol::tcp, .flags = packet::FlowKey::has_ports};
    if (flow % 3 == 2) {
        key.flags |= packet::FlowKey::ipv6;
        (flow % 2 == 0 ? key.src_tail : key.dst_tail)[flow / 6 % 3] = flow;
    } else {
        key.src_head = flow;
    }
    const auto hash = static_cast<std::uint32_t>(trace::Random{flow}.bits());
    return {key, packet::FlowHash{hash}, 60, tcp_flags};
}

inline Lookup lookup_of(std::uint32_t flow, Time time = {}, std::uint8_t tcp_flags = packet::tcp_ack) {
    return {Access::of(packet_of(flow, tcp_flags), time), FlowId{flow}};
}

inline std::uint32_t number_of(const Lookup& lookup) {
    return static_cast<std::uint32_t>(lookup.flow);
}

/// Some flows of about `flows` are far more popular than others, and which they are drifts. A fifth of the
/// packets are of one-packet flows. Times start well after zero, and some are equal.
inline std::vector<Lookup> mixed_traffic(std::size_t packets, std::uint32_t flows, std::uint64_t seed,
                                         Time mean_gap = std::chrono::milliseconds{20}) {
    trace::Random random{seed};
    std::vector<Lookup> lookups;
    Time now = std::chrono::hours{1000};
    for (std::uint32_t number = 0; number < packets; ++number) {
        now += mean_gap * static_cast<int>(random.below(3));
        const std::uint32_t popular = random.below(random.below(random.below(flows) + 1) + 1) + number / 200;
        const std::uint32_t flow = random.below(5) == 0 ? (1U << 30) + number : popular;
        const bool flagged = random.below(8) == 0;
        lookups.push_back(lookup_of(flow, now, flagged ? random.below(256) : std::uint64_t{packet::tcp_ack}));
    }
    return lookups;
}

inline Tally simulate(const Design& design, std::span<const Lookup> lookups) {
    const auto model = make_model(design);
    model->run(lookups, nullptr);
    return model->tally();
}

/// Looks one packet up, and caches `answer` if it misses.
inline std::optional<Result> use(FlowCache& cache, const packet::Summary& packet, Result answer,
                                 Time now = {}) {
    Result result{};
    if (cache.find({&packet, 1}, now, &result) == 0) return result;
    cache.fill({&packet, 1}, now, &answer);
    return std::nullopt;
}

}  // namespace sluice::cache::test
