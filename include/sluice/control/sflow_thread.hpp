#pragma once

#include <thread>

#include "sluice/os/file_descriptor.hpp"
#include "sluice/runtime/dataplane.hpp"
#include "sluice/stats/sflow.hpp"

namespace sluice::control {

/// The sFlow agent: a thread that sends the workers' samples and the interfaces' counters to the collector,
/// for as long as the config has `sflow`. A collector that cannot be reached costs a warning, and no packet.
class SflowThread {
public:
    /// `dataplane` must outlive it.
    explicit SflowThread(const runtime::Dataplane& dataplane);

    /// Ends the thread, which first sends the remaining samples and the final counters.
    void finish() { thread_ = {}; }
    /// For any thread. Nothing without `sflow`.
    [[nodiscard]] std::optional<counters::SflowCounts> counts() const;

private:
    using Clock = std::chrono::steady_clock;

    void run(const std::stop_token& stop);
    void iterate(bool is_last);
    void send_samples();
    /// Opens the socket if there is none, or if the namespace's name now stands for another namespace.
    void check_socket();
    void send(packet::Bytes datagram);
    void warn(const std::string& problem);

    const runtime::Dataplane& dataplane_;
    std::optional<config::Sflow> settings_;
    std::shared_ptr<capture::SampleQueue> queue_;
    stats::SflowEncoder encoder_;
    os::FileDescriptor socket_;
    std::uint64_t netns_inode_ = 0;  ///< Of the socket's namespace, or zero for the process's own.
    Clock::time_point next_check_, next_counters_, next_warning_;
    std::atomic<std::uint64_t> samples_ = 0, lost_ = 0, errors_ = 0;
    std::jthread thread_;
};

}  // namespace sluice::control
