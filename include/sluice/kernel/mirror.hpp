#pragma once

#include <utility>

#include "sluice/kernel/route_mirror.hpp"
#include "sluice/port/links.hpp"

namespace sluice::kernel {

/// What Linux has in the namespace, as far as netlink has told. It makes no system call but for the time.
///
/// Linux removes routes and nexthop objects without a word when a link loses its carrier, goes down or loses
/// its last IPv4 address, and when an object goes. It marks paths as dead, and revives them, in the same way.
/// Paths that cannot work are left out at once, and a dump finds the rest.
class Mirror {
public:
    using Clock = std::chrono::steady_clock;
    struct KnownNeighbor : Neighbor {
        Clock::time_point told_at;
    };

    /// The device in Linux that stands for one of the router's interfaces.
    struct Name {
        std::string text;
        bool is_tunnel = false;  ///< A `kernel:NAME` device, which may be of any kind. Otherwise it is a tap.

        bool operator==(const Name&) const = default;
    };

    /// One name for each interface.
    explicit Mirror(std::vector<Name> names) : names_(std::move(names)), taps_(names_.size()) {}

    /// After a reload. The list may have grown, and has empty names for the interfaces that are gone.
    void set_names(std::vector<Name> names);

    void apply(const Message& message);
    /// Between these two come all links, and then all addresses, neighbours and nexthop objects.
    void begin_dump();
    void end_dump();
    [[nodiscard]] bool needs_dump() const { return needs_dump_; }
    void ask_for_dump() { needs_dump_ = true; }

    [[nodiscard]] RouteMirror& routes() { return routes_; }
    [[nodiscard]] const RouteMirror& routes() const { return routes_; }

    /// The interface's tap or `kernel:NAME` device. Null if Linux has none.
    [[nodiscard]] const Link* tap(packet::InterfaceId id) const;
    /// Those of each interface's tap and macvlans. One without any of a family borrows the loopback's.
    [[nodiscard]] route::Fib::Addresses usable_addresses() const;
    [[nodiscard]] std::vector<packet::IpAddress> deprecated_addresses() const;
    [[nodiscard]] const std::vector<Address>& addresses() const { return addresses_; }
    [[nodiscard]] std::vector<port::TapState> tap_states() const;
    /// Where an interface's tap and its macvlans have the same neighbour, the entry that is in the best
    /// state.
    [[nodiscard]] const std::map<config::OnLink, KnownNeighbor>& neighbors() const { return neighbors_; }
    /// The tap or macvlan on which Linux should ask for a neighbour, since its address is the request's
    /// source.
    [[nodiscard]] std::optional<DeviceIndex> device_towards(const config::OnLink& at) const;
    /// Linux announces no change when it starts to confirm a stale neighbour.
    void note_probe(const config::OnLink& at);

    /// Whether there was a change since the last call.
    bool take_link_change() { return std::exchange(has_link_change_, false); }
    bool take_neighbor_change() { return std::exchange(has_neighbor_change_, false); }

private:
    void apply(const Link& link, bool is_removal);
    void apply(const Address& address, bool is_removal);
    void apply(const Neighbor& neighbor, bool is_removal);
    void apply(const Nexthop& nexthop, bool is_removal) {
        needs_dump_ |= !routes_.apply(nexthop, is_removal);
    }
    void apply(const Route& route, bool is_removal) { needs_dump_ |= !routes_.apply(route, is_removal); }
    void note_if_tap(const Link& link);
    void update_devices();
    [[nodiscard]] std::optional<packet::InterfaceId> interface_of(DeviceIndex index) const;

    std::vector<Name> names_;
    std::vector<std::optional<DeviceIndex>> taps_;  ///< By interface.
    std::map<DeviceIndex, Link> links_;
    std::vector<Address> addresses_;  ///< In Linux's order.
    std::map<config::OnLink, std::map<DeviceIndex, KnownNeighbor>> neighbors_by_device_;
    std::map<config::OnLink, KnownNeighbor> neighbors_;
    RouteMirror routes_;
    bool needs_dump_ = true;
    bool in_dump_ = false;
    bool has_link_change_ = false;  ///< Or of an address.
    bool has_neighbor_change_ = false;
};

}  // namespace sluice::kernel
