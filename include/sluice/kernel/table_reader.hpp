#pragma once

#include <chrono>

#include "sluice/counters/totals.hpp"
#include "sluice/kernel/mirror.hpp"
#include "sluice/port/netlink.hpp"

namespace sluice::kernel {

/// Feeds a Mirror with Linux's announcements and dumps.
///
/// Linux resumes a dump of IPv6 routes by counting the entries that it has sent. If routes change meanwhile,
/// the dump repeats some and skips others, and is not flagged as interrupted. So a route that is missing from
/// such a dump stays, and the IPv6 routes are read again until a dump meets no change.
class TableReader {
public:
    /// It reads the namespace of the thread that makes it. The arguments must outlive it.
    TableReader(Mirror& mirror, counters::KernelCounts& counts);

    /// Applies announcements, and returns whether more wait.
    bool read_events();
    /// Reads all tables.
    void dump();
    /// Reads the IPv6 routes again if they are in doubt, but for no more than a small share of the time.
    void check_ipv6_routes();

    /// It becomes readable when an announcement waits.
    [[nodiscard]] int descriptor() const { return events_.descriptor(); }

private:
    void apply(const nlmsghdr& header);
    void note_ipv6_change(const nlmsghdr& header);
    void dump_routes(packet::Family family);
    void dump_ipv6_routes();

    Mirror& mirror_;
    counters::KernelCounts& counts_;
    port::Netlink events_, requests_;
    bool ipv6_is_in_doubt_ = false;
    /// These two say what was announced since the last dump of IPv6 routes began.
    bool ipv6_route_changed_ = false;
    bool ipv6_route_removed_ = false;
    Mirror::Clock::time_point next_ipv6_check_;
};

}  // namespace sluice::kernel
