#pragma once

namespace sluice::port {

/// When its peer leaves, net_memif unmaps their shared memory at once, on DPDK's interrupt thread. That is
/// held back while one of these lives, so each burst on such a device needs one. It never waits itself.
class MemifCall {
public:
    MemifCall();
    MemifCall(const MemifCall&) = delete;
    MemifCall& operator=(const MemifCall&) = delete;
    ~MemifCall();

    /// Throws if this build cannot hold the driver back, and warns if that is unknown for this DPDK.
    static void check_support();
};

}  // namespace sluice::port
