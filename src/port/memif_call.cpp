#include "sluice/port/memif_call.hpp"

#include <atomic>
#include <chrono>
#include <stdexcept>
#include <thread>

#include <dlfcn.h>
#include <rte_interrupts.h>
#include <spdlog/spdlog.h>

#include "sluice/eal/dpdk_version.hpp"

namespace sluice::port {
namespace {

std::atomic<unsigned> calls_under_way;

}  // namespace

MemifCall::MemifCall() {
    ++calls_under_way;
}

MemifCall::~MemifCall() {
    --calls_under_way;
}

void MemifCall::check_support() {
    constexpr const char* overridden = "rte_intr_callback_unregister_pending";
    if (::dlsym(RTLD_DEFAULT, overridden) != reinterpret_cast<void*>(&rte_intr_callback_unregister_pending) ||
        ::dlsym(RTLD_NEXT, overridden) == nullptr) {
        throw std::runtime_error(fmt::format(
            "net_memif needs a build of Sluice that exports {} and links to DPDK's shared libraries",
            overridden));
    }
    if (!eal::dpdk_internals_are_known)
        spdlog::warn("{} is newer than Sluice, which may crash when a memif peer leaves", rte_version());
}

}  // namespace sluice::port

// The driver raises no event, but it calls this function of the EAL after it has begun to refuse bursts and
// before it unmaps. The program's definition comes before the library's.
int rte_intr_callback_unregister_pending(const rte_intr_handle* handle, rte_intr_callback_fn callback,
                                         void* argument, rte_intr_unregister_callback_fn when_done) {
    while (sluice::port::calls_under_way != 0) std::this_thread::sleep_for(std::chrono::microseconds{10});
    const auto original =
        reinterpret_cast<decltype(&rte_intr_callback_unregister_pending)>(::dlsym(RTLD_NEXT, __func__));
    return original(handle, callback, argument, when_done);
}
