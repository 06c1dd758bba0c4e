#pragma once

#include <optional>
#include <set>
#include <utility>
#include <vector>

#include "sluice/config/config.hpp"

namespace sluice::host {

/// One of the router's interfaces.
struct LocalInterface {
    packet::MacAddress mac;
    std::uint32_t mtu = 1500;
    std::vector<packet::Prefix> addresses;
    bool up = true;
    std::uint32_t attachments = 0;  ///< Rises when its device is replaced.
    bool live = true;               ///< False for a capture file.
    packet::MacAddress initial_mac = mac;
    std::vector<config::AddressRange> nat_addresses;  ///< It answers ARP and NDP for those on its subnets.
    bool uses_ipv6 = false;  ///< The config gives it an IPv6 address or gateway. Stack sets this.

    /// Whether the router sends announcements and MLD reports there.
    [[nodiscard]] bool is_active() const { return up && live; }
    /// The IPv6 groups that it joins: all-routers, and the solicited-node group of each unicast and anycast
    /// address. All-nodes is left out, since it is never reported.
    [[nodiscard]] std::set<packet::IpAddress> multicast_groups() const;
};

/// The router's addresses. Each interface also has the IPv6 link-local address that follows from its MAC,
/// and the subnet-router anycast address of each IPv6 subnet, fe80::/64 included.
class LocalInterfaces {
public:
    LocalInterfaces() = default;
    /// In the config's order.
    explicit LocalInterfaces(std::vector<LocalInterface> interfaces) : interfaces_(std::move(interfaces)) {}

    const LocalInterface& operator[](packet::InterfaceId id) const {
        return interfaces_[static_cast<std::size_t>(id)];
    }

    [[nodiscard]] std::size_t size() const { return interfaces_.size(); }

    /// Whether that interface has that unicast address.
    [[nodiscard]] bool owns(const config::OnLink& at) const;
    /// Whether that is a NAT address on that link.
    [[nodiscard]] bool stands_in_for(const config::OnLink& at) const;
    /// Whether that interface has that anycast address.
    [[nodiscard]] bool owns_anycast(const config::OnLink& at) const;
    /// Whether a packet from that interface to that address is for any of the router's anycast addresses.
    [[nodiscard]] bool is_anycast(const config::OnLink& at) const;
    /// Whether the address is link-local or in one of that interface's subnets.
    [[nodiscard]] bool is_on_link(const config::OnLink& at) const;
    /// Whether the address is not multicast, broadcast, loopback or in "this network".
    [[nodiscard]] bool is_unicast(const packet::IpAddress& address) const;

    /// The source address for a packet to `peer`: one in its subnet, else one of the interface's, else any
    /// of its family. For IPv4 there may be none.
    [[nodiscard]] std::optional<packet::IpAddress> source_for(const config::OnLink& peer) const;
    /// The same for a solicitation, whose source must be of the interface itself.
    [[nodiscard]] packet::IpAddress source_on_link(const config::OnLink& peer) const;

private:
    [[nodiscard]] std::optional<packet::IpAddress> in_subnet_of(const config::OnLink& peer) const;

    std::vector<LocalInterface> interfaces_;
};

}  // namespace sluice::host
