#pragma once

#include <array>
#include <cstdint>
#include <string_view>
#include <vector>

#include "sluice/lab/parsed_trace.hpp"

namespace sluice::lab {

struct LengthClass {
    std::string_view name;
    std::uint64_t shortest = 0;  ///< In packets.
    std::uint64_t flows = 0;
    std::uint64_t packets = 0;
};

/// A trace's flows, where a flow ends once its key has been idle for longer than `idle`.
struct FlowProfile {
    Time idle{};
    std::uint64_t packets = 0;
    std::uint64_t flows = 0;
    std::array<LengthClass, 5> lengths{
        {{"1", 1}, {"2-9", 2}, {"10-99", 10}, {"100-999", 100}, {"1000+", 1000}}};
    /// The most flows that had begun and not ended, in each step of the trace's Timeline.
    std::vector<std::uint32_t> concurrent;
    std::uint32_t peak_concurrent = 0;
};

FlowProfile profile_flows(const ParsedTrace& trace, Time idle);

/// With the two idle times of the studies, 1 s and 60 s.
std::vector<FlowProfile> profile_flows(const ParsedTrace& trace);

}  // namespace sluice::lab
