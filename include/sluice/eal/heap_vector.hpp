#pragma once

#include <algorithm>
#include <new>
#include <vector>

#include <rte_malloc.h>

#include "sluice/eal/heap.hpp"

namespace sluice::eal {

/// Takes memory from a DPDK heap, which is on huge pages. Throws std::bad_alloc.
template <class T>
struct HeapAllocator {
    using value_type = T;

    explicit HeapAllocator(Heap from) : heap(from) {}
    template <class Other>
    explicit HeapAllocator(const HeapAllocator<Other>& other) : heap(other.heap) {}

    T* allocate(std::size_t count) {
        void* memory = rte_malloc_socket(nullptr, count * sizeof(T), alignof(T), static_cast<int>(heap));
        if (memory == nullptr) throw std::bad_alloc{};
        return static_cast<T*>(memory);
    }
    void deallocate(T* memory, std::size_t /*count*/) { rte_free(memory); }
    bool operator==(const HeapAllocator&) const = default;

    Heap heap;
};

template <class T>
using HeapVector = std::vector<T, HeapAllocator<T>>;

template <class T>
HeapVector<T> copy_to(Heap heap, const std::vector<T>& items) {
    return {items.begin(), items.end(), HeapAllocator<T>{heap}};
}

}  // namespace sluice::eal
