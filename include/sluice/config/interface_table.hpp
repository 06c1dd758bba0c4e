#pragma once

#include <functional>
#include <map>
#include <optional>
#include <set>
#include <span>
#include <string>
#include <string_view>

#include "sluice/config/config.hpp"

namespace sluice::config {

/// A route with an interface and no gateway: Linux's `scope link`. Gateways may lie inside it.
struct LinkRoute {
    packet::Prefix prefix;
    packet::InterfaceId interface{};

    bool operator==(const LinkRoute&) const = default;
};

/// Finds interfaces by name and by subnet. Two are equal if they give the same answers.
class InterfaceTable {
public:
    explicit InterfaceTable(std::span<const Interface> interfaces);

    [[nodiscard]] InterfaceTable with_link_routes(std::span<const LinkRoute> routes) const;

    /// Throws InputError with the nearest name.
    [[nodiscard]] packet::InterfaceId named(std::string_view name) const;
    /// Those with either of their names starting so.
    [[nodiscard]] std::set<packet::InterfaceId> starting_with(std::string_view start) const;
    /// By an interface's name, or else by the NAME of its `linux:NAME` or `kernel:NAME`.
    [[nodiscard]] std::optional<packet::InterfaceId> find_device(std::string_view name) const;

    /// The interface whose subnet holds `address`: `preferred` if it is one, else that of the longest.
    /// An IPv6 link-local address is on every link, so without `preferred` it has none if several qualify.
    [[nodiscard]] std::optional<packet::InterfaceId> find_subnet(
        const packet::IpAddress& address, std::optional<packet::InterfaceId> preferred) const;

    /// As find_subnet(), but link routes count as subnets.
    [[nodiscard]] std::optional<packet::InterfaceId> find_link(
        const packet::IpAddress& address, std::optional<packet::InterfaceId> preferred) const;

    /// Where a gateway or neighbour is reached. With `dev` it need not be on a subnet, but it may be on
    /// another interface's only if a link route says so. Throws InputError with the fix.
    [[nodiscard]] OnLink reach(const packet::IpAddress& address,
                               std::optional<packet::InterfaceId> dev) const;
    /// `address` on `dev` whatever the subnets are: Linux's `onlink`. Throws if no other host can have it.
    [[nodiscard]] OnLink on_link(const packet::IpAddress& address, packet::InterfaceId dev) const;

    /// Whether `prefix` is already a route, as an interface's subnet.
    [[nodiscard]] bool is_subnet(const packet::Prefix& prefix) const { return subnets_.contains(prefix); }

    bool operator==(const InterfaceTable&) const = default;

private:
    using PrefixMap = std::multimap<packet::Prefix, packet::InterfaceId>;

    [[nodiscard]] std::optional<packet::InterfaceId> find_in(
        const PrefixMap& prefixes, const packet::IpAddress& address,
        std::optional<packet::InterfaceId> preferred) const;
    [[nodiscard]] std::string quoted_name(packet::InterfaceId id) const;
    [[nodiscard]] std::string list_subnets(packet::Family family) const;

    std::vector<std::string> names_;
    std::map<std::string, packet::InterfaceId, std::less<>> devices_;
    PrefixMap subnets_;
    PrefixMap on_link_;                               ///< The subnets and the link routes.
    std::set<std::uint8_t, std::greater<>> lengths_;  ///< Of the prefixes in `on_link_`.
    std::set<OnLink> own_addresses_;
};

}  // namespace sluice::config
