#pragma once

#include <algorithm>
#include <optional>
#include <span>
#include <vector>

#include "sluice/port/port.hpp"

namespace sluice::port {

/// What Linux has made of an interface's tap.
struct TapState {
    bool enabled = true;
    std::vector<packet::MacAddress> virtual_macs;  ///< Of the macvlans on it, as VRRP uses them.

    bool operator==(const TapState&) const = default;
};

/// An interface as it is on the wire. A VLAN has its port's state.
struct Link {
    // These follow the config.
    bool is_removed = false;  ///< Then it is down, and has no port.
    PortId port{};
    std::optional<packet::InterfaceId> parent;
    std::optional<config::VlanId> vlan;
    bool promiscuous = false;
    bool takes_gso = false;          ///< As far as the config goes.
    bool live = false;               ///< False where no neighbour can answer: a file, a sink or an IP tunnel.
    packet::MacAddress initial_mac;  ///< Its link-local address stays when `mac` changes, as on Linux.

    // These follow the device.
    bool up = true;
    packet::MacAddress mac;
    std::uint32_t mtu = 0;          ///< The config's, or the device's if that is lower.
    std::uint32_t attachments = 0;  ///< See LinkState. It includes `moves`.
    std::uint32_t moves = 0;        ///< How often a reload has given it another parent or tag.
    std::uint32_t failovers = 0;    ///< See LinkState.
    bool has_ethernet = true;       ///< See LinkState.

    TapState tap;

    /// Whether a unicast frame to that MAC is for the router.
    [[nodiscard]] bool owns(const packet::MacAddress& to) const {
        return to == mac || std::ranges::count(tap.virtual_macs, to) != 0;
    }
    bool operator==(const Link&) const = default;
};

/// One Link for each interface of the config, at one moment.
class Links {
public:
    /// `states` has one entry for each port. Without them, every port is up and as it was when opened.
    /// `earlier` are the links that these replace.
    Links(const config::Config& config, const PortSet& ports, std::span<const LinkState> states = {},
          const Links* earlier = nullptr);

    /// For the first so many interfaces.
    void set_taps(std::span<const TapState> taps) {
        for (std::size_t id = 0; id < taps.size(); ++id) links_[id].tap = taps[id];
    }

    const Link& operator[](packet::InterfaceId id) const { return links_[static_cast<std::size_t>(id)]; }
    [[nodiscard]] const std::vector<packet::InterfaceId>& ids() const { return ids_; }
    /// False for an interface that has been removed, or that came after these links.
    [[nodiscard]] bool has(packet::InterfaceId id) const {
        return static_cast<std::size_t>(id) < links_.size() && !(*this)[id].is_removed;
    }
    [[nodiscard]] bool has_removed() const { return std::ranges::any_of(links_, &Link::is_removed); }
    /// The interfaces that have no carrier, or whose tap Linux has set down.
    [[nodiscard]] std::vector<packet::InterfaceId> down() const;
    /// The interface that stands for the port itself.
    [[nodiscard]] packet::InterfaceId untagged(PortId port) const {
        return untagged_[static_cast<std::size_t>(port)];
    }

    bool operator==(const Links&) const = default;

private:
    std::vector<Link> links_;
    std::vector<packet::InterfaceId> ids_;
    std::vector<packet::InterfaceId> untagged_;
};

/// Each interface's MAC, where the config, a device's arguments or the kernel tell it without opening the
/// device. The list of any other interface is empty.
std::vector<std::vector<packet::MacAddress>> macs_without_opening(const config::Config& config);

}  // namespace sluice::port
