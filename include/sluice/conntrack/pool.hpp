#pragma once

#include <optional>
#include <vector>

#include "sluice/conntrack/connection.hpp"
#include "sluice/os/zeroed_array.hpp"

namespace sluice::conntrack {

/// A Connection's position in the pool.
enum class ConnectionId : std::uint32_t {};

/// One of the threads that use a table, from 0.
enum class ThreadId : std::uint16_t {};

/// The memory of all connections. It takes no lock.
///
/// A thread uses connections only between enter() and leave(). One that is retired is handed out again only
/// when every thread that was inside has left, so a connection never changes its tuples under a reader. This
/// is not rte_rcu_qsbr, whose readers here would also have to be its writers, and whose queue takes a lock.
class Pool {
public:
    Pool(std::size_t capacity, std::size_t threads) : connections_(capacity), threads_(threads) {
        for (Thread& thread : threads_) thread.others.resize(threads);
    }

    Connection& operator[](ConnectionId id) const { return connections_[static_cast<std::size_t>(id)]; }
    /// The ids from this one on have never been taken.
    [[nodiscard]] std::size_t used() const { return used_.load(std::memory_order_relaxed); }

    void enter(ThreadId thread) { ++of(thread).crossings; }
    void leave(ThreadId thread);

    /// Takes a huge page of memory for connections to come, or returns false if there is enough. One thread
    /// calls it.
    bool populate_ahead();

    std::optional<ConnectionId> take();
    /// No thread that enters from now on may be able to find it.
    void retire(ThreadId thread, ConnectionId id);

private:
    /// Through Connection::next_free. Ids count from 1 here, so that zero ends a list.
    struct List {
        std::uint32_t first = 0;
        std::uint32_t last = 0;
    };
    struct alignas(64) Thread {
        std::atomic<std::uint64_t> crossings = 0;  ///< Odd while it is inside.
        List retired;
        List waiting;                       ///< Retired before `others` was taken.
        std::vector<std::uint64_t> others;  ///< Each thread's `crossings`.
    };

    Thread& of(ThreadId thread) { return threads_[static_cast<std::size_t>(thread)]; }
    [[nodiscard]] bool all_have_left(const Thread& thread) const;
    void free(List list);

    os::ZeroedArray<Connection> connections_;
    std::vector<Thread> threads_;
    std::size_t populated_ = 0;
    /// The first free id, below a count of changes, which keeps a slow thread from taking a stale one.
    alignas(64) std::atomic<std::uint64_t> free_ = 0;
    std::atomic<std::uint32_t> used_ = 0;
};

}  // namespace sluice::conntrack
