#include "sluice/datapath/misses/slow_path.hpp"

namespace sluice::datapath {

SlowPath::SlowPath(config::Lcores::Idle idle, std::function<void()> gate)
    : gate_(std::move(gate)), sleeps_(idle == config::Lcores::Idle::sleep) {}

bool SlowPath::submit(MissBatch& batch) {
    if (!batches_.push(&batch)) return false;
    if (sleeps_) wakeup_.ring();
    return true;
}

void SlowPath::run(snapshot::SnapshotRcu::Reader& reader, IdleBackoff backoff) {
    while (!stopping_.load(std::memory_order_relaxed)) {
        if (gate_) {
            reader.go_offline();
            gate_();
            reader.go_online();
        }
        const snapshot::Snapshot& snapshot = reader.refresh();
        if (MissBatch* batch = nullptr; batches_.pop({&batch, 1}) == 1) {
            batch->answer(snapshot);
            backoff.note_work(eal::cycles_now());
        } else if (backoff.rest(eal::cycles_now()).count() != 0) {
            reader.go_offline();
            wakeup_.wait(std::chrono::milliseconds{100}, [this] { return !batches_.empty() || stopping_; });
            reader.go_online();
        }
    }
}

void SlowPath::stop() {
    stopping_ = true;
    wakeup_.ring();
}

}  // namespace sluice::datapath
