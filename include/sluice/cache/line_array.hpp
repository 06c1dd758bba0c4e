#pragma once

#include <new>
#include <vector>

namespace sluice::cache {

/// Aligns an array to a cache line, so that a set of a common size never spans two lines.
template <class T>
struct LineAllocator {
    using value_type = T;
    static constexpr std::align_val_t line{64};

    LineAllocator() = default;
    template <class U>
    explicit LineAllocator(const LineAllocator<U>& /*other*/) {}

    T* allocate(std::size_t count) { return static_cast<T*>(::operator new(count * sizeof(T), line)); }
    void deallocate(T* array, std::size_t /*count*/) { ::operator delete(array, line); }
    bool operator==(const LineAllocator&) const = default;
};

template <class T>
using LineArray = std::vector<T, LineAllocator<T>>;

}  // namespace sluice::cache
