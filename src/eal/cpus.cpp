#include "sluice/eal/cpus.hpp"

#include <algorithm>
#include <thread>

#include <fmt/format.h>
#include <fmt/ranges.h>
#include <sched.h>

namespace sluice::eal {

using config::Cpu;

const std::vector<Cpu>& allowed_cpus() {
    static const std::vector<Cpu> cpus = [] {
        cpu_set_t set;
        CPU_ZERO(&set);
        sched_getaffinity(0, sizeof set, &set);
        std::vector<Cpu> found;
        for (std::uint16_t cpu = 0; cpu < CPU_SETSIZE; ++cpu) {
            if (CPU_ISSET(cpu, &set)) found.push_back(Cpu{cpu});
        }
        return found.empty() ? std::vector{Cpu{0}} : found;
    }();
    return cpus;
}

bool run_this_thread_on(const std::vector<Cpu>& cpus) {
    cpu_set_t set;
    CPU_ZERO(&set);
    for (const Cpu cpu : cpus) CPU_SET(fmt::underlying(cpu), &set);
    return sched_setaffinity(0, sizeof set, &set) == 0;
}

namespace {

/// Asks the kernel, because an isolated CPU can be used though the process did not start on it.
void require_usable(const std::vector<Cpu>& cpus, const char* key) {
    for (const Cpu cpu : cpus) {
        bool usable = false;
        std::thread{[&] { usable = run_this_thread_on({cpu}); }}.join();
        if (usable) continue;
        std::vector<unsigned> numbers;
        for (const Cpu allowed : allowed_cpus()) numbers.push_back(fmt::underlying(allowed));
        throw InputError(fmt::format("lcores.{}: there is no CPU {} that Sluice may use; choose from {}", key,
                                     fmt::underlying(cpu), fmt::join(numbers, ", ")));
    }
}

std::vector<Cpu> cpus_without(std::vector<Cpu> cpus, const std::vector<Cpu>& taken) {
    std::erase_if(cpus, [&](Cpu cpu) { return std::ranges::count(taken, cpu) > 0; });
    return cpus;
}

}  // namespace

CpuPlan CpuPlan::of(const config::Lcores& lcores) {
    CpuPlan plan{lcores.workers, lcores.slow_path.value_or(std::vector<Cpu>{})};
    require_usable(plan.workers, "workers");
    require_usable(plan.slow_path, "slow_path");
    if (plan.workers.empty()) {
        // The first CPU takes most of a machine's interrupts, so the lcores start from the last.
        std::vector<Cpu> free = cpus_without(allowed_cpus(), plan.slow_path);
        if (free.empty()) free = allowed_cpus();
        plan.workers = {free.back()};
        if (!lcores.slow_path && free.size() > 1) plan.slow_path = {free[free.size() - 2]};
    }
    return plan;
}

bool CpuPlan::is_shared(Cpu cpu) const {
    return std::ranges::count(workers, cpu) + std::ranges::count(slow_path, cpu) > 1;
}

std::vector<Cpu> CpuPlan::spare() const {
    std::vector<Cpu> beside_workers = cpus_without(allowed_cpus(), workers);
    std::vector<Cpu> unused = cpus_without(beside_workers, slow_path);
    if (!unused.empty()) return unused;
    return beside_workers.empty() ? allowed_cpus() : beside_workers;
}

}  // namespace sluice::eal
