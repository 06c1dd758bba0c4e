#pragma once

#include <cstddef>
#include <cstdint>
#include <new>

#include <sys/mman.h>

#include "sluice/os/memory.hpp"

namespace sluice::os {

/// An array of all-zero objects that takes memory only as it is touched, in huge pages where Linux has them.
template <class T>
class ZeroedArray {
public:
    /// Throws std::bad_alloc.
    explicit ZeroedArray(std::size_t size) : size_(size) {
        memory_ = ::mmap(nullptr, mapped_bytes(), PROT_READ | PROT_WRITE,
                         MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
        if (memory_ == MAP_FAILED) throw std::bad_alloc{};
        const std::size_t to_boundary = -reinterpret_cast<std::uintptr_t>(memory_) % huge_page;
        items_ = reinterpret_cast<T*>(static_cast<std::byte*>(memory_) + to_boundary);
        ::madvise(items_, size * sizeof(T), MADV_HUGEPAGE);
    }
    ZeroedArray(const ZeroedArray&) = delete;
    ZeroedArray& operator=(const ZeroedArray&) = delete;
    ~ZeroedArray() { ::munmap(memory_, mapped_bytes()); }

    T& operator[](std::size_t at) const { return items_[at]; }
    [[nodiscard]] T* data() const { return items_; }
    [[nodiscard]] std::size_t size() const { return size_; }

    /// Prefaults the pages of `count` objects from `first` on. Other threads may be using the objects
    /// meanwhile. Before Linux 5.14 it does nothing.
    void populate(std::size_t first, std::size_t count) const {
        const std::size_t begin = first * sizeof(T) / huge_page * huge_page;
        ::madvise(reinterpret_cast<std::byte*>(items_) + begin, (first + count) * sizeof(T) - begin,
                  MADV_POPULATE_WRITE);
    }

private:
    [[nodiscard]] std::size_t mapped_bytes() const { return size_ * sizeof(T) + huge_page; }

    void* memory_;
    T* items_;
    std::size_t size_;
};

}  // namespace sluice::os
