#include "sluice/dataplane/transparent_heap.hpp"

#include <algorithm>
#include <stdexcept>

#include <fmt/format.h>
#include <rte_errno.h>
#include <rte_malloc.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <unistd.h>

namespace sluice::dataplane {
namespace {

constexpr const char* heap_name = "sluice";
constexpr std::size_t huge_page = 2U << 20;

/// Only address space is taken at first. Under `ulimit -v`, most of that is left to the table builders.
std::size_t room_to_reserve() {
    constexpr std::size_t most = std::size_t{16} << 30;
    rlimit limit{};
    getrlimit(RLIMIT_AS, &limit);
    const auto memory = static_cast<std::size_t>(sysconf(_SC_PHYS_PAGES) * sysconf(_SC_PAGESIZE));
    return std::min({most, memory, limit.rlim_cur / 3}) / huge_page * huge_page;
}

}  // namespace

TransparentHeap::TransparentHeap()
    : size_(room_to_reserve()),
      mapping_(mmap(nullptr, size_ + huge_page, PROT_READ | PROT_WRITE,
                    MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0)),
      start_(RTE_PTR_ALIGN_CEIL(mapping_, huge_page)) {
    if (mapping_ == MAP_FAILED) {
        throw std::runtime_error(fmt::format(
            "cannot reserve {} MiB of address space for the tables; raise `ulimit -v`", size_ >> 20));
    }
    madvise(start_, size_, MADV_HUGEPAGE);  // A kernel without them is only slower.
    if (rte_malloc_heap_create(heap_name) != 0 ||
        rte_malloc_heap_memory_add(heap_name, start_, size_, nullptr, size_ / huge_page, huge_page) != 0) {
        munmap(mapping_, size_ + huge_page);
        throw std::runtime_error(
            fmt::format("cannot set up memory for the tables: {}", rte_strerror(rte_errno)));
    }
    id_ = classify::Heap{rte_malloc_heap_get_socket(heap_name)};
}

TransparentHeap::~TransparentHeap() {
    // DPDK refuses while anything is still allocated, and then the memory has to stay.
    if (rte_malloc_heap_memory_remove(heap_name, start_, size_) != 0) return;
    rte_malloc_heap_destroy(heap_name);
    munmap(mapping_, size_ + huge_page);
}

}  // namespace sluice::dataplane
