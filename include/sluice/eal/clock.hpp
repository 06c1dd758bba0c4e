#pragma once

#include <chrono>
#include <cstdint>

#include <rte_cycles.h>

/// The lcores tell time by the time-stamp counter, which costs no system call. These need the EAL.
namespace sluice::eal {

using Cycles = std::uint64_t;

inline Cycles cycles_now() {
    return rte_rdtsc();
}

inline Cycles to_cycles(std::chrono::duration<double> time) {
    return static_cast<Cycles>(time.count() * static_cast<double>(rte_get_tsc_hz()));
}

inline std::chrono::duration<double> to_seconds(Cycles cycles) {
    return std::chrono::duration<double>{static_cast<double>(cycles) / static_cast<double>(rte_get_tsc_hz())};
}

/// The present on the clock that the workers of a live router go by.
inline std::chrono::nanoseconds time_now() {
    return std::chrono::duration_cast<std::chrono::nanoseconds>(to_seconds(cycles_now()));
}

}  // namespace sluice::eal
