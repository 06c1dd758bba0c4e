#pragma once

#include <atomic>
#include <cstdlib>
#include <functional>
#include <memory>

#include <rte_rcu_qsbr.h>

#include "sluice/snapshot/snapshot.hpp"

namespace sluice::snapshot {

/// The Snapshot in force. Lcores read it without locks, and one writer at a time replaces it.
class SnapshotRcu {
public:
    /// `wake_readers` must wake the readers that sleep while they are online.
    SnapshotRcu(unsigned readers, std::function<void()> wake_readers);

    /// Makes `next` the current snapshot, and returns once no reader can still be using an earlier one.
    void publish(const Snapshot& next);
    /// Returns once every reader has called refresh() or been offline. A reader must not call this.
    void synchronize();

    /// An lcore's view. While one exists, it must call refresh() often or be offline.
    class Reader {
    public:
        Reader(SnapshotRcu& rcu, unsigned number) : rcu_(rcu), number_(number) { go_online(); }
        Reader(const Reader&) = delete;
        Reader& operator=(const Reader&) = delete;
        ~Reader() { go_offline(); }

        /// Releases the snapshot that the last call returned, and returns the current one.
        const Snapshot& refresh() {
            rte_rcu_qsbr_quiescent(rcu_.state_.get(), number_);
            return *rcu_.current_.load(std::memory_order_acquire);
        }
        void go_offline() { rte_rcu_qsbr_thread_offline(rcu_.state_.get(), number_); }
        void go_online() { rte_rcu_qsbr_thread_online(rcu_.state_.get(), number_); }

    private:
        SnapshotRcu& rcu_;
        unsigned number_;
    };

private:
    std::unique_ptr<rte_rcu_qsbr, decltype(&std::free)> state_;
    std::atomic<const Snapshot*> current_ = nullptr;
    std::function<void()> wake_readers_;
};

}  // namespace sluice::snapshot
