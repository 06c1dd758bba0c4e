#pragma once

#include "sluice/config/config.hpp"
#include "sluice/eal/clock.hpp"

namespace sluice::datapath {

/// What an lcore does when it finds no work.
class IdleBackoff {
public:
    IdleBackoff(config::Lcores::Idle mode, bool shares_cpu);

    void note_work(eal::Cycles now) { last_work_ = now; }

    /// Pauses for a moment and returns zero, or returns how long the caller should sleep: longer the
    /// longer it has been idle, up to a millisecond, and never under `idle: poll`.
    [[nodiscard]] std::chrono::nanoseconds rest(eal::Cycles now) const;

private:
    bool polls_;
    bool yields_;
    eal::Cycles spin_;
    eal::Cycles last_work_ = eal::cycles_now();
};

}  // namespace sluice::datapath
