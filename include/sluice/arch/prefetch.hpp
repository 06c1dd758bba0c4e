#pragma once

#include <atomic>

#include "sluice/arch/cpu.hpp"

/// GCC assumes that a function which only calls __builtin_prefetch() has no effect, and removes the calls to
/// it. The fences and the assembly below prevent that.
namespace sluice::arch {

namespace portable {

inline void prefetch(const void* address) {
    __builtin_prefetch(address);
    std::atomic_signal_fence(std::memory_order_seq_cst);
}

inline void prefetch_to_write(const void* address) {
    __builtin_prefetch(address, 1);
    std::atomic_signal_fence(std::memory_order_seq_cst);
}

}  // namespace portable

#ifdef SLUICE_X86
namespace x86 {

inline void prefetch(const void* address) {
    asm volatile("prefetcht0 %0" : : "m"(*static_cast<const char*>(address)));
}

/// For x86-64-v2 the compiler would emit a prefetch for reading. A CPU without PREFETCHW ignores it.
inline void prefetch_to_write(const void* address) {
    asm volatile("prefetchw %0" : : "m"(*static_cast<const char*>(address)));
}

}  // namespace x86
#endif

}  // namespace sluice::arch
