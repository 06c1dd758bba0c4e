#pragma once

#include <array>
#include <atomic>
#include <cstdint>
#include <vector>

#include "sluice/arch/scalar.hpp"
#include "sluice/config/limits.hpp"
#include "sluice/counters/totals.hpp"

/// The counters that lcores write.
namespace sluice::counters {

/// A number that one thread writes and any may read. On x86 it costs what a plain integer does.
class Counter {
public:
    void add(std::uint64_t amount) { set(value_.load(std::memory_order_relaxed) + amount); }
    /// As add(), in one instruction. It promises a reader nothing about other counters.
    void add_unordered(std::uint64_t amount) { arch::add_unordered(value_, amount); }
    void set(std::uint64_t value) { value_.store(value, std::memory_order_release); }
    [[nodiscard]] std::uint64_t get() const { return value_.load(std::memory_order_acquire); }

private:
    std::atomic<std::uint64_t> value_ = 0;
};

struct TrafficCounter {
    Counter packets;
    Counter bytes;

    void add(std::uint64_t more_packets, std::uint64_t more_bytes) {
        packets.add(more_packets);
        bytes.add(more_bytes);
    }
    void add_one(std::uint64_t its_bytes) {
        packets.add_unordered(1);
        bytes.add_unordered(its_bytes);
    }
};

/// By RuleId; the first counts the packets that matched no rule.
using RuleCounters = std::vector<TrafficCounter>;

struct alignas(64) PortCounters {
    TrafficCounter rx;
    TrafficCounter tx;
};

struct alignas(64) InspectCounters : InspectCounts<Counter> {};

struct alignas(64) WorkerCounters : WorkerCounts<Counter> {
    explicit WorkerCounters(std::size_t port_count) : ports(port_count), vlans(config::limits::interfaces) {}

    Counter& operator[](packet::Fate fate) { return fates[static_cast<std::size_t>(fate)]; }

    std::vector<PortCounters> ports;
    std::vector<PortCounters> vlans;  ///< By InterfaceId, with room for those that reloads add.
    std::array<Counter, packet::fate_count> fates;
};

/// These copy counters out. Any thread may call them, and they do not allocate.
Traffic read(const TrafficCounter& counter);
InspectTotals read(const InspectCounters& counters);
WorkerTotals read(const WorkerCounters& counters);

}  // namespace sluice::counters
