#pragma once

#include <memory>
#include <vector>

#include "sluice/dataplane/dataplane.hpp"
#include "sluice/host/report.hpp"

namespace sluice::host {

/// The thread that speaks for the router (ARP, NDP, ICMP) and watches its links, from construction to
/// destruction. It follows reloads by itself, and runs on the CPUs of the thread that constructs it.
/// Construct it after Dataplane::start(), and destroy it before Dataplane::stop().
class Host {
public:
    /// Both must outlive it. Its frames come from `pool`.
    Host(dataplane::Dataplane& dataplane, const dataplane::MbufPool& pool);
    Host(const Host&) = delete;
    Host& operator=(const Host&) = delete;
    ~Host();

    /// Static and learnt neighbours, by interface and address. For any thread.
    [[nodiscard]] std::vector<NeighborReport> neighbors() const;
    /// For any thread.
    [[nodiscard]] Counts counts() const;

private:
    class Loop;
    std::unique_ptr<Loop> loop_;
};

}  // namespace sluice::host
