#include "sluice/snapshot/rcu.hpp"

#include <thread>

namespace sluice::snapshot {

SnapshotRcu::SnapshotRcu(unsigned readers, std::function<void()> wake_readers)
    : state_(static_cast<rte_rcu_qsbr*>(
                 std::aligned_alloc(RTE_CACHE_LINE_SIZE, rte_rcu_qsbr_get_memsize(readers))),
             &std::free),
      wake_readers_(std::move(wake_readers)) {
    if (!state_) throw std::bad_alloc{};
    rte_rcu_qsbr_init(state_.get(), readers);
    for (unsigned reader = 0; reader < readers; ++reader) rte_rcu_qsbr_thread_register(state_.get(), reader);
}

void SnapshotRcu::publish(const Snapshot& next) {
    current_.store(&next);
    synchronize();
}

void SnapshotRcu::synchronize() {
    const std::uint64_t token = rte_rcu_qsbr_start(state_.get());
    wake_readers_();
    // rte_rcu_qsbr_synchronize() would spin, perhaps on the CPU that a reader needs.
    while (rte_rcu_qsbr_check(state_.get(), token, false) == 0) {
        std::this_thread::sleep_for(std::chrono::microseconds{20});
    }
}

}  // namespace sluice::snapshot
