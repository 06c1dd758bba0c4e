#pragma once

#include <mutex>
#include <thread>

#include "sluice/kernel/connection_mirror.hpp"
#include "sluice/kernel/netns.hpp"
#include "sluice/runtime/dataplane.hpp"

namespace sluice::runtime {

/// The thread that runs a kernel::ConnectionMirror for as long as the config tracks connections and has
/// `kernel.connections`.
class ConnectionThread {
public:
    /// Returns with Linux's connections adopted. The arguments must outlive it.
    ConnectionThread(const kernel::Netns& netns, const Dataplane& dataplane);

    /// Ends the thread, and writes what Linux still lacks. Call it once the workers have stopped.
    void finish();
    /// For any thread. Ends connections of `table` as Table::end() does, and deletes Linux's entries for
    /// them.
    std::size_t end(conntrack::Table& table, std::span<const conntrack::Handle> handles, conntrack::Time now);
    /// For any thread.
    void add_counts(counters::KernelCounts& counts) const;

private:
    void run(const std::stop_token& stop);
    /// Returns how long to wait.
    std::chrono::milliseconds iterate();
    [[nodiscard]] std::unique_lock<std::mutex> lock_mirror();
    void follow_config();
    void report(const std::exception& error);

    const kernel::Netns& netns_;
    const Dataplane& dataplane_;
    counters::KernelCounts counts_;
    std::optional<kernel::ConnectionMirror> mirror_;
    unsigned netns_moves_ = 0;  ///< When `mirror_` was made.
    std::chrono::steady_clock::time_point retry_at_;
    std::string last_error_;

    std::mutex mirror_mutex_;
    /// Is taken before `mirror_mutex_`, so that a busy scan cannot retake that ahead of a thread that waits.
    std::mutex turnstile_;
    mutable std::mutex mutex_;  ///< Guards `shown_counts_`.
    counters::KernelCounts shown_counts_;
    std::jthread thread_;
};

}  // namespace sluice::runtime
