#pragma once

#include <cstddef>

#include "sluice/classify/tables.hpp"

namespace sluice::dataplane {

/// A DPDK heap of ordinary memory that the kernel backs with transparent huge pages as it is touched.
/// It needs no reserved pages and no privileges, and it can't be given to a device. One a process.
class TransparentHeap {
public:
    TransparentHeap();
    TransparentHeap(const TransparentHeap&) = delete;
    TransparentHeap& operator=(const TransparentHeap&) = delete;
    ~TransparentHeap();

    [[nodiscard]] classify::Heap id() const { return id_; }

private:
    std::size_t size_;
    void* mapping_;
    void* start_;
    classify::Heap id_{};
};

}  // namespace sluice::dataplane
