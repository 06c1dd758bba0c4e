#pragma once

#include <atomic>

namespace sluice::conntrack {

/// A value that the workers of a connection's two directions share, and that orders nothing else. On x86 it
/// costs what a plain one does.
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
