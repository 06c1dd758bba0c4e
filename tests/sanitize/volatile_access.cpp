// DPDK's inline code writes a relaxed atomic access as a volatile one. The compiler reports those here, and
// ThreadSanitizer checks them as what they are meant to be.

#include <cstdint>

#include <sanitizer/tsan_interface_atomic.h>

void on_read_32(const void* address) asm("__tsan_volatile_read4");

void on_read_32(const void* address) {
    __tsan_atomic32_load(static_cast<const __tsan_atomic32*>(address), __tsan_memory_order_relaxed);
}
