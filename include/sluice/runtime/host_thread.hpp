#pragma once

#include <memory>
#include <vector>

#include "sluice/host/report.hpp"
#include "sluice/runtime/dataplane.hpp"

namespace sluice::runtime {

class KernelThread;

/// The thread that runs the router's own protocols (host::Stack) and polls its links, from construction to
/// destruction. It follows reloads by itself, and runs on the CPUs of the thread that constructs it.
/// Construct it after Dataplane::start(), and destroy it before Dataplane::stop().
class HostThread {
public:
    /// The arguments must outlive it. Its frames come from `pool`. With `linux_side`, what is for the router
    /// goes there, and only errors about transit packets are left to it.
    HostThread(Dataplane& dataplane, const eal::MbufPool& pool, KernelThread* linux_side = nullptr);
    HostThread(const HostThread&) = delete;
    HostThread& operator=(const HostThread&) = delete;
    ~HostThread();

    /// Static and learnt neighbours, by interface and address. For any thread.
    [[nodiscard]] std::vector<host::NeighborReport> neighbors() const;
    /// For any thread.
    [[nodiscard]] host::Counts counts() const;

private:
    class Loop;
    std::unique_ptr<Loop> loop_;
};

}  // namespace sluice::runtime
