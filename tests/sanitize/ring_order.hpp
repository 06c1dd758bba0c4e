#pragma once

#include <rte_pause.h>

// A ring's producers publish in turn, and each waits for the one before with a relaxed load. On x86 that
// load acquires; ThreadSanitizer has to be told, or a consumer would seem to follow only the last of them.
#define rte_wait_until_equal_32(address, value, order) \
    rte_wait_until_equal_32(address, value, __ATOMIC_ACQUIRE)
