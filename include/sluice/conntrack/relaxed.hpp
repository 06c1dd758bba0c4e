#pragma once

#include <atomic>

namespace sluice::conntrack {

/// An atomic value that is always read and written with relaxed order. The workers of a connection's two
/// directions share such values. On x86 it costs the same as a plain variable.
template <class T>
class Relaxed {
public:
    // NOLINTNEXTLINE(google-explicit-constructor)
    [[gnu::always_inline]] operator T() const { return value_.load(std::memory_order_relaxed); }
    [[gnu::always_inline]] Relaxed& operator=(T value) {
        value_.store(value, std::memory_order_relaxed);
        return *this;
    }

private:
    std::atomic<T> value_;
};

}  // namespace sluice::conntrack
