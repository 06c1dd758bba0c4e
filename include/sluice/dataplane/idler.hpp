#pragma once

#include "sluice/config/config.hpp"
#include "sluice/dataplane/clock.hpp"

namespace sluice::dataplane {

/// What an lcore does when it finds no work.
class Idler {
public:
    Idler(config::Lcores::Idle mode, bool shares_cpu);

    void note_work(Cycles now) { last_work_ = now; }

    /// Pauses for a moment and returns zero, or returns how long the caller should sleep: longer the
    /// longer it has been idle, up to a millisecond, and never under `idle: poll`.
    [[nodiscard]] std::chrono::nanoseconds rest(Cycles now) const;

private:
    bool polls_;
    bool yields_;
    Cycles spin_;
    Cycles last_work_ = cycles_now();
};

}  // namespace sluice::dataplane
