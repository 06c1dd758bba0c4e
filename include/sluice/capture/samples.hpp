#pragma once

#include <array>
#include <atomic>

#include "sluice/eal/ring.hpp"
#include "sluice/packet/fate.hpp"
#include "sluice/packet/flow_key.hpp"

namespace sluice::capture {

/// A packet that was picked at random, and what became of it.
struct Sample {
    std::array<std::uint8_t, 128> header;  ///< The start of the frame as it arrived.
    std::uint32_t length;                  ///< Of the whole frame, without its FCS.
    std::uint32_t rate;                    ///< The sample stands for so many packets.
    packet::InterfaceId in;
    packet::InterfaceId out;  ///< With Fate::forward.
    std::uint8_t header_length;
    packet::Fate fate;

    [[nodiscard]] packet::Bytes bytes() const { return {header.data(), header_length}; }
};

/// Carries samples from all workers to one reader. A worker never waits: when the queue is full, it counts
/// the sample as lost.
struct SampleQueue {
    /// That of the sFlow agent, and one for each `sluice talkers`.
    static constexpr std::size_t most_at_once = 9;
    static constexpr unsigned slots = 8192;

    SampleQueue(std::uint32_t first_rate, bool may_back_off) : rate(first_rate), backs_off(may_back_off) {}

    /// One packet in so many is sampled, on average. The reader may change it at any time.
    std::atomic<std::uint32_t> rate;
    /// Whether each lost sample doubles `rate`, so that a sudden flood does not slow the workers.
    const bool backs_off;
    eal::Ring<Sample> ring{slots};
    alignas(64) std::atomic<std::uint64_t> lost = 0;
};

}  // namespace sluice::capture
