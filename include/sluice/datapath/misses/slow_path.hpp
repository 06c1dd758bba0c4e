#pragma once

#include <functional>

#include "sluice/datapath/idle/idle_backoff.hpp"
#include "sluice/datapath/misses/miss_queue.hpp"
#include "sluice/eal/ring.hpp"
#include "sluice/os/wakeup.hpp"
#include "sluice/snapshot/rcu.hpp"

namespace sluice::datapath {

/// The queue from every worker to the slow-path lcores, and the loop that those run.
class SlowPath {
public:
    SlowPath(config::Lcores::Idle idle, std::function<void()> gate);

    /// False if the queue is full. The batch's `answered` tells when it is back.
    bool submit(MissBatch& batch);

    /// One lcore's loop, until stop().
    void run(snapshot::SnapshotRcu::Reader& reader, IdleBackoff backoff);
    void stop();

private:
    os::Wakeup wakeup_;
    eal::Ring<MissBatch*> batches_{8192};
    std::function<void()> gate_;
    bool sleeps_;
    std::atomic<bool> stopping_ = false;
};

}  // namespace sluice::datapath
