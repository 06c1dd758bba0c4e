#pragma once

#include <chrono>
#include <memory>

#include "sluice/kernel/diversion.hpp"
#include "sluice/kernel/netns.hpp"
#include "sluice/kernel/tap.hpp"
#include "sluice/port/tunnel_port.hpp"

namespace sluice::kernel {

/// Linux's side of a `kernel:NAME` interface. Whenever Linux has a device of that name, it diverts the device
/// to the router and attaches the port to it. Its destructor undoes all that it has changed in Linux.
class Tunnel {
public:
    /// `netns` and `port` must outlive it. It belongs to the namespace that `netns` stands for now.
    Tunnel(const Netns& netns, const config::Interface& interface, port::TunnelPort& port);
    Tunnel(const Tunnel&) = delete;
    Tunnel& operator=(const Tunnel&) = delete;
    ~Tunnel();

    /// Call it often, with the device that has the name now, or with null. Returns whether anything has
    /// changed. If the device cannot be diverted, the link stays down, and this logs why and tries again.
    bool follow(const Link* device);

    /// Carries packets to and from Linux as another interface's tap does. Null while the port is not
    /// attached.
    [[nodiscard]] std::shared_ptr<Tap> tap() const;

private:
    class DeviceTap;
    using Clock = std::chrono::steady_clock;

    /// Adds or deletes the rules that keep Linux from forwarding a new device's packets before it is
    /// diverted.
    void change_rules(std::uint16_t type);
    [[nodiscard]] bool enable_tap();
    void attach(const Link& device);
    void detach();

    const Netns& netns_;
    std::string interface_name_, device_name_;
    port::TunnelPort& port_;
    std::optional<port::Netlink> netlink_;
    std::optional<Link> device_;  ///< As follow() last saw it.
    std::shared_ptr<DeviceTap> tap_;
    std::optional<Diversion> diversion_;
    Clock::time_point check_at_;
    std::string last_error_;
};

}  // namespace sluice::kernel
