#pragma once

#include <vector>

#include "sluice/lab/simulator.hpp"
#include "sluice/trace/random.hpp"

namespace sluice::lab::testing {

inline packet::FlowKey numbered_flow(std::uint32_t number, std::uint32_t destination = 1) {
    return packet::FlowKey::of(packet::IpAddress::ipv4(number), packet::IpAddress::ipv4(destination),
                               packet::Protocol::udp, 1, 2);
}

struct Arrival {
    Time time;
    std::uint32_t flow;
};

inline ParsedTrace trace_of(const std::vector<Arrival>& arrivals, KeyKind key_kind = KeyKind::flow) {
    TraceBuilder builder;
    for (const Arrival& arrival : arrivals) builder.add(arrival.time, {.key = numbered_flow(arrival.flow)});
    return std::move(builder).finish(key_kind);
}

/// A few flows are common and many are rare, and now and then the link falls silent.
inline ParsedTrace random_trace(std::uint64_t seed, std::size_t packets, std::size_t flows) {
    trace::Random random{seed};
    std::vector<Arrival> arrivals(packets);
    Time now{};
    for (Arrival& arrival : arrivals) {
        now += Time{random.below(random.chance(0.001) ? 2'000'000'000 : 2'000'000)};
        arrival = {now, static_cast<std::uint32_t>(random.skewed(flows, 6))};
    }
    return trace_of(arrivals);
}

inline Result simulate(const ParsedTrace& trace, const std::string& policy, std::size_t entries,
                       unsigned ways, bool miss_table = false) {
    const Sweep sweep{
        .policies = {policy}, .entries = {entries}, .ways = {ways}, .base = {.miss_table = miss_table}};
    return Simulator{trace, 1}.run(sweep).at(0);
}

}  // namespace sluice::lab::testing
