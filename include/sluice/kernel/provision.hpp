#pragma once

#include <linux/fib_rules.h>

#include "sluice/kernel/mirror.hpp"
#include "sluice/port/netlink.hpp"

namespace sluice::kernel {

/// Adds or deletes a policy rule that keeps Linux from forwarding what comes in by `device`. The device need
/// not exist, and packets for Linux's own addresses do not meet the rule.
port::NetlinkRequest blackhole_rule(std::uint16_t type, const std::string& device, fib_rule_hdr rule,
                                    std::uint32_t priority);

/// Changes Linux's tables. What it adds is marked with Protocol::sluice, so that it can tell its own, also
/// after a restart. Refusals are logged.
class Provisioner {
public:
    /// Larger route files stay out of Linux.
    static constexpr std::size_t most_routes_in_a_list = 10'000;

    /// Both must outlive it.
    Provisioner(port::Netlink& netlink, const Mirror& mirror) : netlink_(netlink), mirror_(mirror) {}

    /// Keeps Linux from forwarding what comes in by a tap, and enables the loopback.
    void confine(const std::string& tap);
    /// Gives a tap its link's MAC and MTU, and with `enable` brings it up.
    void set_link(const Link& tap, const port::Link& link, bool enable);
    void remove(const Link& tap);

    /// Adds the config's, and removes those of earlier configs.
    void set_addresses(const config::Config& config);
    /// Likewise, with its static neighbours. They serve Linux's own packets, and yield to any other route.
    void set_routes(const config::Config& config);

    /// Has Linux find or confirm a neighbour, unless the config gives its MAC.
    void resolve(const config::OnLink& neighbor);

private:
    void set_neighbors(const config::Config& config);
    void add_route(const RouteMirror::Key& key, const config::RouteTarget& target);
    void send(port::NetlinkRequest& request, const std::string& what);

    port::Netlink& netlink_;
    const Mirror& mirror_;
    std::map<config::OnLink, packet::MacAddress> static_neighbors_;
};

}  // namespace sluice::kernel
