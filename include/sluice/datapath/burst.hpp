#pragma once

#include <array>
#include <bit>
#include <span>

#include <rte_mbuf.h>

#include "sluice/cache/flow_cache.hpp"
#include "sluice/classify/verdict.hpp"
#include "sluice/eal/clock.hpp"
#include "sluice/eal/mbuf.hpp"
#include "sluice/port/port.hpp"

namespace sluice::datapath {

using port::burst_size;

/// Parsed packets on their way through a worker, as parallel arrays. The first `count` are in use.
struct Burst {
    std::array<packet::Summary, burst_size> summaries;
    std::array<rte_mbuf*, burst_size> frames{};
    std::size_t count = 0;

    [[nodiscard]] std::span<const packet::Summary> packets() const { return {summaries.data(), count}; }
};

/// One parsed packet outside a burst.
struct ParsedPacket {
    packet::Summary summary;
    rte_mbuf* frame = nullptr;
};

/// The bytes of a frame's first mbuf, from the IP header on.
inline std::span<std::uint8_t> ip_bytes(const packet::Summary& summary, const rte_mbuf* frame) {
    return {eal::data_of(frame) + summary.ip_offset, eal::data_of(frame) + frame->data_len};
}

/// A worker's time, read once for all of its stages.
struct WorkerClock {
    eal::Cycles cycles = 0;                ///< When this pass of its loop began.
    std::chrono::nanoseconds flow_time{};  ///< When the latest packets arrived. See ArrivalClock.
};

using cache::bit_of;
using cache::first_packets;
using cache::for_each_packet;

/// The cache keeps verdicts without knowing what they are.
using Results = std::array<cache::Result, burst_size>;

inline classify::Verdict to_verdict(cache::Result result) {
    return std::bit_cast<classify::Verdict>(result);
}

/// A verdict where it lies. Reading one field at a time from there takes fewer instructions than unpacking
/// it.
class VerdictView {
public:
    explicit VerdictView(const cache::Result& result) : bytes_(reinterpret_cast<const char*>(&result)) {}

    [[nodiscard]] classify::RuleId rule() const { return field<classify::RuleId>(offsetof(Verdict, rule)); }
    [[nodiscard]] route::HopId hop() const { return field<route::HopId>(offsetof(Verdict, hop)); }
    [[nodiscard]] packet::Fate fate() const { return field<packet::Fate>(offsetof(Verdict, fate)); }
    [[nodiscard]] std::uint8_t dscp() const { return field<std::uint8_t>(offsetof(Verdict, dscp)); }
    /// Whether it forwards and sets no DSCP, in one compare.
    [[nodiscard]] bool only_forwards() const {
        static_assert(offsetof(Verdict, dscp) == offsetof(Verdict, fate) + 1);
        return field<std::uint16_t>(offsetof(Verdict, fate)) ==
               (Verdict::keep_dscp << 8 | static_cast<unsigned>(packet::Fate::forward));
    }

private:
    using Verdict = classify::Verdict;

    template <class Field>
    [[nodiscard]] Field field(std::size_t offset) const {
        return packet::load<Field>(bytes_ + offset);
    }

    const char* bytes_;
};

}  // namespace sluice::datapath
