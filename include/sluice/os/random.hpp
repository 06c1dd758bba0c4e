#pragma once

#include <cstdint>
#include <random>

namespace sluice::os {

/// A key for a hash that senders must not be able to aim at.
inline std::uint64_t secret_seed() {
    std::random_device device;
    return std::uint64_t{device()} << 32 | device();
}

}  // namespace sluice::os
