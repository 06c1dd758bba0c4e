#pragma once

#include <optional>
#include <vector>

#include "sluice/conntrack/connection.hpp"
#include "sluice/os/zeroed_array.hpp"

namespace sluice::conntrack {

/// A Connection's position in the pool.
enum class ConnectionId : std::uint32_t {};

/// The number of a thread that uses a table, from 0.
enum class ThreadId : std::uint16_t {};

/// The memory of all connections. It takes no lock.
///
/// Memory is reclaimed by epochs. A thread uses connections only between enter() and leave(). A retired
/// connection is reused only after a grace period, in which every thread that was inside has left, so its
/// tuples never change under a reader. rte_rcu_qsbr does not fit, because the readers here are also the
/// writers, and its defer queue takes a lock.
class Pool {
public:
    Pool(std::size_t capacity, std::size_t threads) : connections_(capacity), threads_(threads) {
        for (Thread& thread : threads_) thread.seen_epochs.resize(threads);
    }

    Connection& operator[](ConnectionId id) const { return connections_[static_cast<std::size_t>(id)]; }
    /// The ids from this one on have never been taken.
    [[nodiscard]] std::size_t used() const { return used_.load(std::memory_order_relaxed); }

    void enter(ThreadId thread) { ++of(thread).epoch; }
    void leave(ThreadId thread);

    /// Faults in one more huge page for future connections, or returns false if enough are ready. Only one
    /// thread may call it.
    bool populate_ahead();

    std::optional<ConnectionId> take();
    /// Frees a connection after a grace period. It must already be out of the index.
    void retire(ThreadId thread, ConnectionId id);
    /// Whether the thread has retired connections that only a later leave() of its own will free.
    [[nodiscard]] bool has_retired(ThreadId thread) {
        return of(thread).retired.first != 0 || of(thread).waiting.first != 0;
    }

private:
    /// A list linked through Connection::next_free. Ids count from 1 here, so that zero ends a list.
    struct List {
        std::uint32_t first = 0;
        std::uint32_t last = 0;
    };
    struct alignas(64) Thread {
        std::atomic<std::uint64_t> epoch = 0;  ///< Odd between enter() and leave().
        List retired;
        List waiting;                            ///< The connections whose grace period is running.
        std::vector<std::uint64_t> seen_epochs;  ///< Each thread's epoch when that period began.
    };

    Thread& of(ThreadId thread) { return threads_[static_cast<std::size_t>(thread)]; }
    [[nodiscard]] bool grace_period_is_over(const Thread& thread) const;
    void free(List list);

    os::ZeroedArray<Connection> connections_;
    std::vector<Thread> threads_;
    std::size_t populated_ = 0;
    /// The low half is the first free id. The high half counts changes, against the ABA problem.
    alignas(64) std::atomic<std::uint64_t> free_ = 0;
    std::atomic<std::uint32_t> used_ = 0;
};

}  // namespace sluice::conntrack
