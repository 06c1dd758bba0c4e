#pragma once

#include <atomic>
#include <thread>

#include "sluice/host/frame.hpp"
#include "sluice/kernel/tap.hpp"
#include "sluice/runtime/dataplane.hpp"

namespace sluice::runtime {

/// Carries frames between the router and Linux. Its thread sends what Linux writes to the taps.
class TapThread {
public:
    /// One tap for each interface. The arguments must outlive it.
    TapThread(std::span<const kernel::Tap> taps, Dataplane& dataplane, const eal::MbufPool& pool);

    /// Gives Linux a frame, without its VLAN tags. For any thread.
    void deliver(const host::ReceivedFrame& received, const port::Link& link);
    void add_counts(counters::KernelCounts& counts) const;

private:
    void run(const std::stop_token& stop);
    void send_waiting(packet::InterfaceId id);

    std::span<const kernel::Tap> taps_;
    Dataplane& dataplane_;
    const eal::MbufPool& pool_;
    std::vector<std::uint8_t> buffer_ = std::vector<std::uint8_t>(1 << 16);
    std::atomic<std::uint64_t> to_linux_ = 0, from_linux_ = 0, lost_ = 0;
    std::jthread thread_;
};

}  // namespace sluice::runtime
