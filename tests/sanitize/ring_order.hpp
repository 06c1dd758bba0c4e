#pragma once

#include <sanitizer/tsan_interface.h>

// One end of a ring releases by swapping a 64-bit word, and the other acquires by loading its upper half.
// ThreadSanitizer pairs the two by address, so it has to be told that the swap covers that half.
#define __atomic_compare_exchange_n(word, ...)                                                             \
    (__tsan_release(const_cast<char*>(reinterpret_cast<const volatile char*>(word)) + sizeof *(word) / 2), \
     __atomic_compare_exchange_n(word, __VA_ARGS__))
#include <rte_ring.h>
#undef __atomic_compare_exchange_n
