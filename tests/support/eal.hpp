#pragma once

#include "sluice/dataplane/eal.hpp"

namespace sluice::test {

/// The test program's one EAL, started on first use. It is never shut down, so that it outlives any
/// static that holds DPDK's memory.
inline dataplane::Eal& eal() {
    static auto* const instance = new dataplane::Eal;
    return *instance;
}

}  // namespace sluice::test
