#pragma once

#include <algorithm>
#include <chrono>
#include <optional>
#include <string>
#include <variant>
#include <vector>

#include <linux/netlink.h>

#include "sluice/host/report.hpp"

/// What rtnetlink says, as plain structs.
namespace sluice::kernel {

enum class DeviceIndex : std::int32_t {};
enum class NexthopId : std::uint32_t {};

/// Who made a route, an address or a neighbour: an RTPROT number.
enum class Protocol : std::uint8_t { sluice = 115 };

struct Link {
    enum class Kind : std::uint8_t { other, loopback, tap, macvlan };

    DeviceIndex index{};
    std::string name;
    Kind kind{};
    bool enabled = false;
    bool has_carrier = false;
    bool is_ethernet = false;
    std::uint32_t mtu = 0;
    packet::MacAddress mac;
    std::optional<DeviceIndex> parent;

    bool operator==(const Link&) const = default;
};

struct Address {
    DeviceIndex device{};
    packet::Prefix prefix;
    Protocol protocol{};
    bool is_usable = false;  ///< Not tentative, and not for this host alone.
    bool is_deprecated = false;

    bool operator==(const Address&) const = default;
};

struct Neighbor {
    DeviceIndex device{};
    packet::IpAddress address;
    std::optional<packet::MacAddress> mac;
    host::NeighborState state{};
    Protocol protocol{};
    std::chrono::milliseconds age{};
};

struct Path {
    DeviceIndex device{};
    std::optional<packet::IpAddress> gateway;
    bool encapsulates = false;
    bool is_dead = false;  ///< Linux does not use it, and does not announce when that changes.

    auto operator<=>(const Path&) const = default;
};

/// A nexthop object: a path, a group or, with neither, a blackhole.
struct Nexthop {
    NexthopId id{};
    std::optional<Path> path;
    std::vector<NexthopId> members;
};

/// All of a route but its prefix. Many routes share one.
struct Forwarding {
    enum class Type : std::uint8_t { unicast, local, blackhole, unreachable, prohibit, thrown };

    /// A router advertisement's preference (RFC 4191), which decides among IPv6 routes of one metric.
    enum class Preference : std::uint8_t { high, medium, low };

    Type type{};
    packet::Family family{};
    Protocol protocol{};
    Preference preference = Preference::medium;
    bool has_expired = false;  ///< Linux lists such a route for a while, but does not use it.
    std::uint32_t metric = 0;
    std::optional<std::uint16_t> mtu;
    std::optional<NexthopId> nexthop;
    std::vector<Path> paths;  ///< Sorted. Empty with `nexthop`.
    /// For IPv4, the bytes of all else by which Linux tells two routes of one prefix and metric apart.
    std::string identity;

    /// Whether Linux considers the route at all. If not, the next best route or a shorter prefix holds.
    [[nodiscard]] bool is_alive() const {
        return !has_expired && (paths.empty() || !std::ranges::all_of(paths, &Path::is_dead));
    }
    auto operator<=>(const Forwarding&) const = default;
};

/// One of the main table, or an own address from the local table.
struct Route {
    /// Where it goes among those with the same prefix and metric.
    enum class Place : std::uint8_t { alone, first, instead_of_first, last };

    packet::Prefix prefix;
    Forwarding forwarding;
    Place place{};
    /// It expires or comes from a router advertisement, so its life, preference and MTU change unannounced.
    bool is_volatile = false;
};

struct Message {
    std::variant<Link, Address, Neighbor, Nexthop, Route> object;
    bool is_removal = false;
};

/// Nothing for what is of no concern, or is malformed. It reads `nlmsg_len` bytes.
std::optional<Message> parse_message(const nlmsghdr& header);

}  // namespace sluice::kernel
