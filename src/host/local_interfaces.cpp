#include "sluice/host/local_interfaces.hpp"

#include <algorithm>

#include "sluice/host/frame.hpp"

namespace sluice::host {
namespace {

using packet::Family;
using packet::IpAddress;
using packet::link_local_anycast;
using packet::Prefix;

/// A /31 has no broadcast address (RFC 3021).
bool is_broadcast_of(const Prefix& subnet, const IpAddress& address) {
    if (subnet.length >= 31 || !subnet.contains(address)) return false;
    const std::uint32_t host_bits = ~0U >> subnet.length;
    return (packet::load_be32(address.bytes.data()) & host_bits) == host_bits;
}

std::optional<IpAddress> routable_address(const LocalInterface& interface, Family family) {
    for (const Prefix& own : interface.addresses) {
        if (own.address.family == family && !own.address.is_link_local()) return own.address;
    }
    return std::nullopt;
}

}  // namespace

std::set<IpAddress> LocalInterface::multicast_groups() const {
    std::set groups{all_routers, solicited_node(packet::link_local_of(mac)),
                    solicited_node(link_local_anycast)};
    for (const Prefix& own : addresses) {
        if (own.address.family == Family::ipv6) groups.insert(solicited_node(own.address));
        if (const auto anycast = subnet_router_anycast(own)) groups.insert(solicited_node(*anycast));
    }
    constexpr unsigned most_of_a_range = 256;
    for (const auto& [low, high] : nat_addresses) {
        for (unsigned n = 0;
             low.family == Family::ipv6 && n < most_of_a_range && n <= bits_of(high) - bits_of(low); ++n)
            groups.insert(solicited_node(packet::address_of(Family::ipv6, bits_of(low) + n)));
    }
    return groups;
}

bool LocalInterfaces::owns(const config::OnLink& at) const {
    const LocalInterface& interface = (*this)[at.interface];
    return at.address == packet::link_local_of(interface.mac) ||
           std::ranges::any_of(interface.addresses,
                               [&](const Prefix& own) { return own.address == at.address; });
}

bool LocalInterfaces::stands_in_for(const config::OnLink& at) const {
    const auto holds_it = [&](const config::AddressRange& range) {
        return range.low <= at.address && at.address <= range.high;
    };
    return std::ranges::any_of((*this)[at.interface].nat_addresses, holds_it) && in_subnet_of(at);
}

bool LocalInterfaces::owns_anycast(const config::OnLink& at) const {
    const auto is_its_anycast = [&](const Prefix& own) { return subnet_router_anycast(own) == at.address; };
    return (at.address == link_local_anycast ||
            std::ranges::any_of((*this)[at.interface].addresses, is_its_anycast)) &&
           !owns(at);
}

bool LocalInterfaces::is_anycast(const config::OnLink& at) const {
    if (at.address.family == Family::ipv4) return false;
    if (at.address.is_link_local()) return owns_anycast(at);
    bool found = false;
    for (std::size_t id = 0; id < size(); ++id) {
        const config::OnLink there{static_cast<packet::InterfaceId>(id), at.address};
        if (owns(there)) return false;
        found |= owns_anycast(there);
    }
    return found;
}

bool LocalInterfaces::is_on_link(const config::OnLink& at) const {
    return at.address.is_link_local() || in_subnet_of(at);
}

bool LocalInterfaces::is_unicast(const IpAddress& address) const {
    if (address.is_unspecified() || address.is_loopback() || address.is_multicast()) return false;
    if (address.family == Family::ipv6) return true;
    if (address.bytes[0] == 0 || address == IpAddress::ipv4(~0U)) return false;
    return std::ranges::none_of(interfaces_, [&](const LocalInterface& interface) {
        return std::ranges::any_of(interface.addresses,
                                   [&](const Prefix& subnet) { return is_broadcast_of(subnet, address); });
    });
}

std::optional<IpAddress> LocalInterfaces::source_for(const config::OnLink& peer) const {
    const Family family = peer.address.family;
    if (family == Family::ipv6 && peer.address.is_link_local()) return source_on_link(peer);
    if (const auto near = in_subnet_of(peer)) return near;
    if (const auto own = routable_address((*this)[peer.interface], family)) return own;
    for (const LocalInterface& interface : interfaces_) {
        if (const auto other = routable_address(interface, family)) return other;
    }
    return family == Family::ipv6 ? std::optional{source_on_link(peer)} : std::nullopt;
}

IpAddress LocalInterfaces::source_on_link(const config::OnLink& peer) const {
    if (const auto near = in_subnet_of(peer)) return *near;
    const LocalInterface& interface = (*this)[peer.interface];
    if (peer.address.family == Family::ipv6) return packet::link_local_of(interface.mac);
    // Hosts answer a request from 0.0.0.0 too (RFC 5227 section 2.5).
    return routable_address(interface, Family::ipv4).value_or(IpAddress{});
}

std::optional<IpAddress> LocalInterfaces::in_subnet_of(const config::OnLink& peer) const {
    for (const Prefix& own : (*this)[peer.interface].addresses) {
        if (own.contains(peer.address)) return own.address;
    }
    return std::nullopt;
}

}  // namespace sluice::host
