#pragma once

#include <chrono>
#include <cstddef>
#include <cstdint>
#include <vector>

#include "sluice/cache/access.hpp"
#include "sluice/text/numbers.hpp"
#include "sluice/trace/capture_reader.hpp"

namespace sluice::lab {

using cache::Time;

/// A key's position in ParsedTrace::keys.
using KeyNumber = std::uint32_t;
/// A packet's position in ParsedTrace::packets.
using PacketNumber = std::uint32_t;
inline constexpr PacketNumber never = 0xffffffff;

/// What a cache is keyed by.
enum class KeyKind : std::uint8_t { flow, destination };

struct TracePacket {
    Time time{};  ///< Since the first packet, and never going back.
    KeyNumber key = 0;
    std::uint16_t ip_length = 0;
    std::uint8_t tcp_flags = 0;
};
static_assert(sizeof(TracePacket) == 16);

/// The IP packets of a capture, parsed once for any number of simulations.
struct ParsedTrace {
    KeyKind key_kind = KeyKind::flow;
    std::vector<packet::FlowKey> keys;  ///< Distinct, in order of first use.
    std::vector<TracePacket> packets;
    std::uint64_t frames = 0;       ///< Including those that are not IP.
    std::uint64_t five_tuples = 0;  ///< Distinct ones, whatever `key_kind`.

    [[nodiscard]] Time duration() const { return packets.empty() ? Time{} : packets.back().time; }
};

/// Numbers distinct keys in order of first use. It is not a std::unordered_map, which allocates for each key
/// and cannot prefetch, nor an rte_hash, which needs the EAL and cannot grow.
class KeyIndex {
public:
    KeyNumber number(const packet::FlowKey& key);
    /// Starts fetching what number() will need for this key.
    void prefetch(const packet::FlowKey& key) const;
    [[nodiscard]] std::size_t size() const { return keys_.size(); }
    std::vector<packet::FlowKey> take_keys() && { return std::move(keys_); }

private:
    /// The stored hash saves reading other keys while probing, and any key while growing.
    struct Slot {
        std::uint32_t hash = 0;
        KeyNumber number = never;
    };
    void grow();

    std::vector<packet::FlowKey> keys_;
    std::vector<Slot> slots_;
};

class TraceBuilder {
public:
    /// A step back in time of over a second, as where two captures were concatenated, restarts the clock
    /// there.
    void add(Time time, const packet::Summary& packet);
    ParsedTrace finish(KeyKind key_kind) &&;

private:
    void number_waiting_keys();

    KeyIndex index_;
    /// The keys of the last few packets. They are numbered later, once their slots are prefetched.
    std::vector<packet::FlowKey> waiting_;
    std::vector<TracePacket> packets_;
    Time latest_stamp_{};
};

/// Reads to the end, with progress on a terminal. A packet counts as IP if its addresses can be read.
ParsedTrace parse_trace(trace::CaptureReader& reader, KeyKind key_kind);

/// The unit of time in which the studies measure bursts of misses.
inline constexpr Time burst_interval = std::chrono::milliseconds{100};

inline double seconds(Time time) {
    return std::chrono::duration<double>(time).count();
}

/// A trace's duration in equal steps, few enough to draw however long it is. The last may be partial.
struct Timeline {
    static constexpr std::size_t max_steps = 200;

    explicit Timeline(Time duration) {
        for (int round = 0; duration / step >= static_cast<std::int64_t>(max_steps); ++round) {
            step = round % 3 == 1 ? step / 2 * 5 : step * 2;
        }
        steps = duration / step + 1;
    }

    /// Counts for each step, as rates.
    [[nodiscard]] std::vector<double> per_second(const std::vector<std::uint64_t>& counts) const {
        std::vector<double> rates(counts.begin(), counts.end());
        for (double& rate : rates) rate /= seconds(step);
        return rates;
    }

    Time step = burst_interval;  ///< Times 1, 2, 5, 10, 20 and so on.
    std::size_t steps = 1;
};

}  // namespace sluice::lab
