#pragma once

#include "sluice/kernel/messages.hpp"
#include "sluice/port/netlink.hpp"

namespace sluice::kernel {

/// The two tc filters that put the router between a `kernel:NAME` device and Linux's IP stack. They tell
/// packets apart by port::TunnelMark.
///
///   hook     packet                   what the filter does
///   ingress  from the wire            Drops it. The router's packet socket already has its copy.
///   ingress  marked `to_linux`        Passes it to Linux.
///   egress   marked `to_wire`         Passes it to the device.
///   egress   marked `to_linux`        Redirects it to the ingress hook.
///   egress   Linux's own              Redirects it to a tap, so that the router tracks it and then sends it.
class Diversion {
public:
    /// Replaces any filters that a killed router has left. What it throws says what to do. `netlink` must
    /// outlive it.
    Diversion(port::Netlink& netlink, const Link& device, DeviceIndex tap);
    Diversion(const Diversion&) = delete;
    Diversion& operator=(const Diversion&) = delete;
    ~Diversion() { remove(); }

    /// False if someone has removed a filter, as Linux does when the device leaves the namespace.
    [[nodiscard]] bool is_intact() const;

private:
    void add_qdisc();
    void remove();
    /// The handles of all filters on a hook.
    [[nodiscard]] std::vector<std::uint32_t> filters_on(std::uint32_t hook) const;

    port::Netlink& netlink_;
    DeviceIndex device_;
    bool made_qdisc_ = false;
};

}  // namespace sluice::kernel
