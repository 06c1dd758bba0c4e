#pragma once

#include <atomic>
#include <cstdint>
#include <string>
#include <string_view>

namespace sluice::eal {

/// A DPDK heap, by the socket number that rte_malloc knows it under.
enum class Heap : int { any = -1 };

/// A name that no other DPDK object has had.
inline std::string unique_name(std::string_view kind) {
    static std::atomic<std::uint32_t> made;
    return std::string(kind) + std::to_string(made++);
}

}  // namespace sluice::eal
