#pragma once

#include <atomic>
#include <chrono>

#include "sluice/os/event.hpp"

namespace sluice::os {

/// Lets one thread sleep until a descriptor is readable, or another thread wakes it.
class Poller {
public:
    Poller();

    /// Adds a descriptor. It is edge-triggered, so the caller must drain it after each wait().
    void watch(int descriptor);

    /// Call after adding to a queue. It takes no lock, and no system call unless the thread sleeps.
    void ring() {
        if (asleep_.exchange(false)) interrupt();
    }
    /// Ends the wait() in progress, or else the next one.
    void interrupt() const { event_.set(); }

    /// Sleeps for `at_most`, unless `has_work()` finds something in the queues. It may also return early.
    void wait(std::chrono::nanoseconds at_most, auto has_work) {
        asleep_.exchange(true);
        if (!has_work()) sleep(at_most);
        asleep_ = false;
    }

private:
    void sleep(std::chrono::nanoseconds at_most) const;

    FileDescriptor epoll_;
    Event event_;
    alignas(64) std::atomic<bool> asleep_ = false;
};

}  // namespace sluice::os
