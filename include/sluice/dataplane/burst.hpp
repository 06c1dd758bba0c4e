#pragma once

#include <array>
#include <bit>
#include <span>

#include <rte_mbuf.h>

#include "sluice/cache/flow_cache.hpp"
#include "sluice/classify/verdict.hpp"

namespace sluice::dataplane {

inline constexpr std::size_t burst_size = cache::max_burst;

/// Parsed packets on their way through a worker, as parallel arrays. The first `count` are in use.
struct Burst {
    std::array<packet::Summary, burst_size> summaries;
    std::array<rte_mbuf*, burst_size> frames{};
    std::size_t count = 0;

    [[nodiscard]] std::span<const packet::Summary> packets() const { return {summaries.data(), count}; }
};

/// One parsed packet, where it has to wait alone.
struct Parcel {
    packet::Summary summary;
    rte_mbuf* frame = nullptr;
};

inline cache::BurstMask first_packets(std::size_t count) {
    return count == burst_size ? ~cache::BurstMask{0} : (cache::BurstMask{1} << count) - 1;
}

/// Calls `visit` with the position of each packet in `mask`, in order.
template <class Visit>
void for_each_packet(cache::BurstMask mask, Visit visit) {
    for (; mask != 0; mask &= mask - 1) visit(static_cast<std::size_t>(std::countr_zero(mask)));
}

/// The cache keeps verdicts without knowing what they are.
using Results = std::array<cache::Result, burst_size>;

inline classify::Verdict to_verdict(cache::Result result) {
    return std::bit_cast<classify::Verdict>(result);
}

}  // namespace sluice::dataplane
