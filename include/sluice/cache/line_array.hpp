#pragma once

#include <new>
#include <vector>

namespace sluice::cache {

/// Starts an array on a cache line, so that no set of a usual shape lies across two.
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
