#pragma once

#include <memory>
#include <new>
#include <span>
#include <type_traits>

#include <rte_ring.h>

#include "sluice/eal/dpdk_version.hpp"
#include "sluice/os/poller.hpp"

namespace sluice::eal {

/// A bounded, lock-free queue of plain values for any number of threads: an rte_ring in ordinary memory.
/// Only the constructor allocates.
///
/// No thread waits for another: one that is preempted during a push only delays later values until it
/// runs again. That takes DPDK's relaxed tail sync (RTS). In the default mode each thread spins until the
/// earlier ones have finished, so threads that share a CPU complete one push per time slice.
template <class T>
class Ring {
    static constexpr unsigned element_size =
        sizeof(T);  // NOLINT(bugprone-sizeof-expression): T may be a pointer
    static_assert(std::is_trivially_copyable_v<T> && element_size % 4 == 0);

public:
    /// `slots` is a power of two; the ring holds one value fewer.
    explicit Ring(unsigned slots)
        : ring_(static_cast<rte_ring*>(::operator new(ring_bytes(element_size, slots), alignment))) {
        rte_ring_init(ring_.get(), "sluice", slots, RING_F_MP_RTS_ENQ | RING_F_MC_RTS_DEQ);
        // A thread would still spin once it was this far ahead of the slowest.
        rte_ring_set_prod_htd_max(ring_.get(), slots);
        rte_ring_set_cons_htd_max(ring_.get(), slots);
    }

    /// Makes each push wake `reader`. Call it before the first push.
    void wake_on_push(os::Poller& reader) { reader_ = &reader; }

    /// Takes as many of `values` as fit, from the front, and returns how many.
    std::size_t push(std::span<const T> values) {
        const std::size_t taken = rte_ring_mp_rts_enqueue_burst_elem(
            ring_.get(), static_cast<const void*>(values.data()), element_size, values.size(), nullptr);
        if (reader_ != nullptr) reader_->ring();
        return taken;
    }
    bool push(const T& value) { return push(std::span{&value, 1}) == 1; }

    /// Fills the front of `values` and returns how many.
    std::size_t pop(std::span<T> values) {
        return rte_ring_mc_rts_dequeue_burst_elem(ring_.get(), static_cast<void*>(values.data()),
                                                  element_size, values.size(), nullptr);
    }

    /// Whether pop() would find nothing.
    [[nodiscard]] bool empty() const {
        return __atomic_load_n(&ring_->rts_prod.tail.val.pos, __ATOMIC_ACQUIRE) ==
               __atomic_load_n(&ring_->rts_cons.head.val.pos, __ATOMIC_RELAXED);
    }
    [[nodiscard]] rte_ring* get() const { return ring_.get(); }

private:
    static constexpr std::align_val_t alignment{RTE_CACHE_LINE_SIZE};
    struct Free {
        void operator()(rte_ring* ring) const { ::operator delete(ring, alignment); }
    };
    std::unique_ptr<rte_ring, Free> ring_;
    os::Poller* reader_ = nullptr;
};

}  // namespace sluice::eal
