#include "sluice/eal/eal.hpp"

#include <algorithm>
#include <fstream>
#include <new>
#include <stdexcept>
#include <utility>

#include <fmt/ranges.h>
#include <rte_eal.h>
#include <rte_errno.h>
#include <rte_lcore.h>
#include <rte_log.h>
#include <rte_memory.h>
#include <rte_timer.h>
#include <spdlog/spdlog.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <unistd.h>

#include "sluice/eal/cpus.hpp"
#include "sluice/eal/dpdk_version.hpp"
#include "sluice/os/memory.hpp"

namespace sluice::eal {
namespace {

using config::Device;

/// virtio-user hands DPDK's heap to its peer by file descriptor, so that must stay a shared mapping.
bool shares_memory(const Device& device) {
    return device.driver == config::Driver::virtio_user;
}

bool is_pci(const Device& device) {
    return device.driver == config::Driver::pci;
}

/// A container may see free huge pages and yet be allowed none.
bool can_take_huge_page(int size_log2) {
    const std::size_t size = std::size_t{1} << size_log2;
    void* page = mmap(nullptr, size, PROT_READ | PROT_WRITE,
                      MAP_PRIVATE | MAP_ANONYMOUS | MAP_HUGETLB | size_log2 << MAP_HUGE_SHIFT, -1, 0);
    if (page == MAP_FAILED) return false;
    const bool taken =
        madvise(page, size, MADV_POPULATE_WRITE) == 0 || errno == EINVAL;  // Before Linux 5.14.
    munmap(page, size);
    return taken;
}

std::size_t free_huge_bytes() {
    std::size_t bytes = 0;
    for (const int size_log2 : {21, 30}) {
        std::size_t pages = 0;
        std::ifstream{
            fmt::format("/sys/kernel/mm/hugepages/hugepages-{}kB/free_hugepages", 1 << (size_log2 - 10))} >>
            pages;
        if (pages != 0 && can_take_huge_page(size_log2)) bytes += pages << size_log2;
    }
    return bytes;
}

/// VFIO locks a device's memory. Past the limit DPDK only warns, and the ports then move nothing.
void require_lockable(std::size_t bytes) {
    void* locked = mmap(nullptr, bytes, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_LOCKED, -1, 0);
    if (locked == MAP_FAILED) {
        throw std::runtime_error(
            fmt::format("no permission to lock the {} MiB or more that PCI devices use; raise `ulimit -l`, "
                        "or run as root",
                        bytes >> 20));
    }
    munmap(locked, bytes);
}

/// PCI devices must have huge pages. Other configs use them only if large tables would fit too.
bool wants_huge_pages(const EalOptions& options) {
    constexpr std::size_t small_tables = 160U << 20;
    constexpr std::size_t large_tables = 1U << 30;
    if (std::ranges::none_of(options.devices, is_pci))
        return options.packet_bytes > 0 && free_huge_bytes() >= options.packet_bytes + large_tables;
    const std::size_t free = free_huge_bytes();
    const std::size_t least = options.packet_bytes + small_tables;
    if (geteuid() != 0) require_lockable(least);
    if (free >= least) return true;
    throw std::runtime_error(
        fmt::format("PCI devices need huge pages: at least {} MiB, and {} MiB are free; reserve some with "
                    "`dpdk-hugepages.py --pagesize 2M --setup {}G`",
                    least >> 20, free >> 20, (least >> 30) + 1));
}

/// This heap can't grow, so it has room for two sets of large tables. Only the pages in use cost memory, and
/// DPDK's record of them about 1% of the whole. Under `ulimit -v`, most is left to the table builders.
std::size_t ordinary_heap_bytes(const EalOptions& options) {
    constexpr std::size_t for_tables = std::size_t{3} << 30;
    rlimit limit{};
    getrlimit(RLIMIT_AS, &limit);
    const auto memory = static_cast<std::size_t>(sysconf(_SC_PHYS_PAGES) * sysconf(_SC_PAGESIZE));
    return options.packet_bytes + std::min({for_tables, memory, limit.rlim_cur / 3});
}

std::vector<std::string> eal_arguments(const EalOptions& options) {
    const auto given = [&](std::initializer_list<std::string_view> flags) {
        return std::ranges::any_of(options.extra_arguments, [&](const std::string& argument) {
            return std::ranges::any_of(flags, [&](auto flag) { return argument.starts_with(flag); });
        });
    };
    // With no shared files, instances can't clash and a killed one leaves nothing to clean up.
    std::vector<std::string> arguments{"sluice", "--no-shconf", "--log-level=*:error"};
    const auto add = [&](std::initializer_list<std::string> words) {
        arguments.insert(arguments.end(), words);
    };

    if (!given({"-l", "-c", "--lcores"}))
        add({fmt::format("--lcores=0@{}", fmt::underlying(allowed_cpus().front()))});
    if (!given({"--file-prefix"})) add({"--file-prefix=sluice"});
    if (!given({"--force-max-simd-bitwidth"})) add({"--force-max-simd-bitwidth=512"});
    if (!options.telemetry) add({"--no-telemetry"});

    const bool pci = std::ranges::any_of(options.devices, is_pci);
    for (const Device& device : options.devices) {
        if (is_pci(device)) add({"-a", to_string(device)});
    }
    if (!pci && !given({"-a", "--allow", "-b", "--block"})) add({"--no-pci"});

    if (!given({"--no-huge"}) && wants_huge_pages(options)) {
        if (!given({"--legacy-mem", "--huge-", "--socket-mem"}))
            add({"--in-memory", "--single-file-segments"});
    } else if (!given({"--huge-", "--socket-mem", "--in-memory"})) {
        add({"--no-huge"});
        if (!given({"-m"})) add({"-m", std::to_string(ordinary_heap_bytes(options) >> 20)});
    }
    arguments.insert(arguments.end(), options.extra_arguments.begin(), options.extra_arguments.end());
    return arguments;
}

void send_dpdk_log_to_spdlog() {
    const auto write = [](void*, const char* text, std::size_t size) -> ssize_t {
        const std::string_view line{text, size};
        const bool serious = rte_log_cur_msg_loglevel() <= static_cast<int>(RTE_LOG_ERR);
        spdlog::log(serious ? spdlog::level::warn : spdlog::level::info, "DPDK: {}",
                    line.substr(0, line.find_last_not_of('\n') + 1));
        return static_cast<ssize_t>(size);
    };
    static FILE* const stream = fopencookie(nullptr, "w", {.write = write});
    rte_openlog_stream(stream);
}

/// run_timers() writes the variable behind rte_lcore_id(), which is internal to DPDK. This checks that
/// DPDK's compiled code, and not only its headers, follows that variable. Call it on the main lcore.
void require_borrowable_lcore_id() {
    const unsigned own = std::exchange(RTE_PER_LCORE(_lcore_id), LCORE_ID_ANY);
    const bool follows = rte_lcore_index(-1) < 0;  // -1 stands for the calling thread.
    RTE_PER_LCORE(_lcore_id) = own;
    if (follows && rte_lcore_index(-1) >= 0) return;
    throw std::runtime_error(
        fmt::format("Sluice cannot run the timers of NIC drivers with {}; use an older DPDK", rte_version()));
}

/// Pages that were never touched hold zeros, as do those that replace them, so DPDK cannot tell.
bool replace_untouched(const rte_memseg_list& heap) {
    std::vector<unsigned char> resident(heap.len / heap.page_sz);
    if (mincore(heap.base_va, heap.len, resident.data()) != 0) return true;
    const auto touched = [](unsigned char page) { return (page & 1) != 0; };
    const auto address = [&](auto page) {
        return static_cast<char*>(heap.base_va) + (page - resident.begin()) * heap.page_sz;
    };
    for (auto end = resident.begin(); end != resident.end();) {
        const auto begin = std::find_if_not(end, resident.end(), touched);
        end = std::find_if(begin, resident.end(), touched);
        char* const from = RTE_PTR_ALIGN_CEIL(address(begin), os::huge_page);
        char* const to = RTE_PTR_ALIGN_FLOOR(address(end), os::huge_page);
        if (to <= from) continue;
        constexpr int flags = MAP_FIXED | MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE;
        if (mmap(from, to - from, PROT_READ | PROT_WRITE, flags, -1, 0) == MAP_FAILED) return false;
        madvise(from, to - from, MADV_HUGEPAGE);  // A kernel without them is only slower.
    }
    return true;
}

/// Without huge pages, DPDK's heap is a shared mapping of 4 KiB pages, which makes tables and mbufs miss the
/// TLB. This swaps the part that is still untouched for private memory with transparent huge pages.
/// The heap can then no longer be shared with another process.
void use_transparent_huge_pages() {
    if (!dpdk_internals_are_known) {
        spdlog::warn("{} is newer than Sluice, so its heap stays on slower 4 KiB pages; reserve huge pages",
                     rte_version());
        return;
    }
    const auto visit = [](const rte_memseg_list* heap, void*) { return replace_untouched(*heap) ? 0 : -1; };
    if (rte_memseg_list_walk(visit, nullptr) < 0) throw std::bad_alloc{};
}

}  // namespace

Eal::Eal(const EalOptions& options) {
    std::vector<std::string> arguments = eal_arguments(options);
    spdlog::debug("EAL arguments: {}", fmt::join(arguments, " "));
    std::vector<char*> argv;
    argv.reserve(arguments.size());
    for (std::string& argument : arguments) argv.push_back(argument.data());

    send_dpdk_log_to_spdlog();
    const std::vector<config::Cpu>& cpus = allowed_cpus();
    const bool pci = std::ranges::any_of(options.devices, is_pci);
    if (rte_eal_init(static_cast<int>(argv.size()), argv.data()) < 0) {
        const int error = rte_errno;
        std::string message = fmt::format("DPDK did not start: {}; its arguments were: {}",
                                          rte_strerror(error), fmt::join(arguments, " "));
        // This is how the EAL fails when no PCI device could be probed.
        if (pci && error == ENOTSUP) message += fmt::format("; for each PCI device, {}", pci_probe_advice);
        throw std::runtime_error(message);
    }
    require_borrowable_lcore_id();
    if (pci) rte_timer_subsystem_init();
    run_this_thread_on(cpus);  // The EAL pinned it, but the workers are threads of their own.

    if (rte_eal_has_hugepages() == 0 && std::ranges::none_of(options.devices, shares_memory))
        use_transparent_huge_pages();
}

Eal::~Eal() {
    rte_eal_cleanup();
}

Heap Eal::table_heap() const {
    return Heap::any;
}

Heap Eal::packet_heap(int socket) const {
    return socket < 0 ? Heap::any : Heap{socket};
}

void run_timers() {
    // A timer belongs to the lcore that armed it, or to the main lcore if another kind of thread did. Ports
    // start on the main lcore, which does not poll, so this thread takes its number for the call.
    const unsigned own = std::exchange(RTE_PER_LCORE(_lcore_id), rte_get_main_lcore());
    rte_timer_manage();
    RTE_PER_LCORE(_lcore_id) = own;
}

}  // namespace sluice::eal
