#pragma once

#include <cstdint>
#include <random>

namespace sluice::os {

/// A random key for a hash table, so that senders cannot craft collisions.
inline std::uint64_t secret_seed() {
    std::random_device device;
    return std::uint64_t{device()} << 32 | device();
}

}  // namespace sluice::os
