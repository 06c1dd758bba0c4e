#pragma once

#include <functional>

#include "sluice/dataplane/doorbell.hpp"
#include "sluice/dataplane/idler.hpp"
#include "sluice/dataplane/miss_queue.hpp"
#include "sluice/dataplane/rcu.hpp"
#include "sluice/dataplane/ring.hpp"

namespace sluice::dataplane {

/// The queue from every worker to the slow-path lcores, and the loop that those run.
class SlowPath {
public:
    SlowPath(config::Lcores::Idle idle, std::function<void()> gate);

    /// False if the queue is full. The batch's `answered` tells when it is back.
    bool submit(MissBatch& batch);

    /// One lcore's life, until stop().
    void run(SnapshotRcu::Reader& reader, Idler idler);
    void stop();

private:
    Doorbell doorbell_;
    Ring<MissBatch*> batches_{8192};
    std::function<void()> gate_;
    bool sleeps_;
    std::atomic<bool> stopping_ = false;
};

}  // namespace sluice::dataplane
