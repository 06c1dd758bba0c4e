#pragma once

#include <atomic>
#include <mutex>
#include <thread>

#include "sluice/host/frame.hpp"
#include "sluice/kernel/tap.hpp"
#include "sluice/runtime/dataplane.hpp"

namespace sluice::runtime {

/// Carries frames between the router and Linux. Its thread sends what Linux writes to the taps.
class TapThread {
public:
    /// By interface. Null where one has no tap.
    using Taps = std::vector<std::shared_ptr<kernel::Tap>>;

    /// The arguments must outlive it.
    TapThread(Dataplane& dataplane, const eal::MbufPool& pool);

    void set_taps(Taps taps);
    /// Gives Linux a frame, without its VLAN tags. For any thread.
    void deliver(const host::ReceivedFrame& received, const port::Link& link);
    void add_counts(counters::KernelCounts& counts) const;

private:
    void run(const std::stop_token& stop);
    void send_waiting(packet::InterfaceId id, const kernel::Tap& tap);

    std::mutex mutex_;  ///< Guards `taps_`.
    Taps taps_;
    Dataplane& dataplane_;
    const eal::MbufPool& pool_;
    std::vector<std::uint8_t> buffer_ = std::vector<std::uint8_t>(1 << 16);
    std::atomic<std::uint64_t> to_linux_ = 0, from_linux_ = 0, lost_ = 0;
    std::jthread thread_;
};

}  // namespace sluice::runtime
