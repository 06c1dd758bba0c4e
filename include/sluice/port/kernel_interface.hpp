#pragma once

#include <cstdint>
#include <mutex>
#include <optional>
#include <string>

#include "sluice/os/file_descriptor.hpp"
#include "sluice/packet/address.hpp"
#include "sluice/port/netlink.hpp"

namespace sluice::port {

/// Reads the state of one of the kernel's network interfaces. It changes nothing and needs no privileges.
class KernelInterface {
public:
    struct State {
        int index = 0;
        std::string name;
        std::string kind;  ///< As in `ip link add type KIND`. Empty for a physical device.
        bool is_ethernet = false;
        bool enabled = false;
        bool running = false;  ///< Enabled, and with a carrier.
        /// A macvlan that is given unicast frames only for its own MAC, even in promiscuous mode.
        bool own_mac_only = false;
        std::uint32_t carrier_losses = 0;
        std::uint32_t mtu = 0;
        packet::MacAddress mac;
    };

    explicit KernelInterface(std::string name);

    /// Nothing while there is no interface of that name. For any thread.
    [[nodiscard]] std::optional<State> state() const { return get_link(0); }
    /// The state of the interface with this index, whatever its name.
    [[nodiscard]] std::optional<State> state_at(int index) const {
        return index > 0 ? get_link(index) : std::nullopt;
    }
    /// Whether the kernel itself routes what arrives there.
    [[nodiscard]] bool forwards(packet::Family family) const;

private:
    /// RTM_GETLINK, by name if `index` is 0.
    [[nodiscard]] std::optional<State> get_link(int index) const;

    std::string name_;
    mutable std::mutex mutex_;  ///< Keeps each request and its reply together.
    mutable Netlink netlink_;
};

/// Whether the kernel has this IPv6 address as its own. `index` names the interface of a link-local one.
bool kernel_has_address(const packet::IpAddress& ipv6, int index);

}  // namespace sluice::port
