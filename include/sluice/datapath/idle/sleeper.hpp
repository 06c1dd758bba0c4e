#pragma once

#include "sluice/os/poller.hpp"
#include "sluice/port/port.hpp"

namespace sluice::datapath {

/// Has an idle worker sleep until a packet comes to one of its RX queues, or another thread has something for
/// it.
class Sleeper {
public:
    void watch(port::Port& port, port::QueueId queue);
    [[nodiscard]] os::Poller& poller() { return poller_; }

    /// For a pass that found no work. It sleeps no longer than `pause` if `must_poll`, or if a queue could
    /// not wake it. A packet that came just before its interrupt was enabled raises none, so every other call
    /// only enables them, and leaves the worker to poll once more.
    void rest(std::chrono::nanoseconds pause, bool must_poll, auto has_work) {
        if (!interrupts_enabled_) return set_interrupts(true);
        poller_.wait(must_poll || !will_wake_ ? pause : longest_sleep, has_work);
        set_interrupts(false);
    }
    void note_work() {
        if (interrupts_enabled_) set_interrupts(false);
    }

private:
    /// The worker's timers are no finer than this.
    static constexpr std::chrono::milliseconds longest_sleep{10};

    void set_interrupts(bool enabled);

    os::Poller poller_;
    std::vector<std::pair<port::Port*, port::QueueId>> queues_;
    bool watches_all_ = true;
    bool interrupts_enabled_ = false;
    bool will_wake_ = false;
};

}  // namespace sluice::datapath
