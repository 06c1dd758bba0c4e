#pragma once

#include <vector>

#include "sluice/config/config.hpp"

namespace sluice::eal {

/// The CPUs that the process was started on, in rising order.
const std::vector<config::Cpu>& allowed_cpus();

/// Sets the calling thread's CPU affinity, and returns whether that worked. New threads inherit it.
bool run_this_thread_on(const std::vector<config::Cpu>& cpus);

/// Which thread runs where.
struct CpuPlan {
    std::vector<config::Cpu> workers;
    std::vector<config::Cpu> slow_path;

    /// Applies the defaults. If `lcores` names no worker, there is one worker, and also one slow-path lcore
    /// if there is a second CPU. Throws InputError for a CPU that cannot be used.
    static CpuPlan of(const config::Lcores& lcores);

    /// Whether a second lcore runs on `cpu`.
    [[nodiscard]] bool is_shared(config::Cpu cpu) const;
    /// The CPUs for threads that are not lcores. It prefers CPUs without an lcore, then CPUs without a
    /// worker.
    [[nodiscard]] std::vector<config::Cpu> spare() const;
};

}  // namespace sluice::eal
