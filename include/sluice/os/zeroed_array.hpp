#pragma once

#include <cstddef>
#include <new>

#include <sys/mman.h>

namespace sluice::os {

/// An array of all-zero objects that takes memory only as it is touched, in huge pages where Linux has them.
template <class T>
class ZeroedArray {
public:
    /// Throws std::bad_alloc.
    explicit ZeroedArray(std::size_t size) : size_(size) {
        void* memory = ::mmap(nullptr, size * sizeof(T), PROT_READ | PROT_WRITE,
                              MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
        if (memory == MAP_FAILED) throw std::bad_alloc{};
        ::madvise(memory, size * sizeof(T), MADV_HUGEPAGE);
        items_ = static_cast<T*>(memory);
    }
    ZeroedArray(const ZeroedArray&) = delete;
    ZeroedArray& operator=(const ZeroedArray&) = delete;
    ~ZeroedArray() { ::munmap(items_, size_ * sizeof(T)); }

    T& operator[](std::size_t at) const { return items_[at]; }
    [[nodiscard]] T* data() const { return items_; }
    [[nodiscard]] std::size_t size() const { return size_; }

private:
    T* items_;
    std::size_t size_;
};

}  // namespace sluice::os
