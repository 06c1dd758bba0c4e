#include "sluice/dataplane/slow_path.hpp"

namespace sluice::dataplane {

SlowPath::SlowPath(config::Lcores::Idle idle, std::function<void()> gate)
    : gate_(std::move(gate)), sleeps_(idle == config::Lcores::Idle::sleep) {}

bool SlowPath::submit(MissBatch& batch) {
    if (!batches_.push(&batch)) return false;
    if (sleeps_) doorbell_.ring();
    return true;
}

void SlowPath::run(SnapshotRcu::Reader& reader, Idler idler) {
    while (!stopping_.load(std::memory_order_relaxed)) {
        if (gate_) {
            reader.go_offline();
            gate_();
            reader.go_online();
        }
        const Snapshot& snapshot = reader.refresh();
        if (MissBatch* batch = nullptr; batches_.pop({&batch, 1}) == 1) {
            batch->answer(snapshot);
            idler.note_work(cycles_now());
        } else if (idler.rest(cycles_now()).count() != 0) {
            reader.go_offline();
            doorbell_.wait(std::chrono::milliseconds{100}, [this] { return !batches_.empty() || stopping_; });
            reader.go_online();
        }
    }
}

void SlowPath::stop() {
    stopping_ = true;
    doorbell_.ring();
}

}  // namespace sluice::dataplane
