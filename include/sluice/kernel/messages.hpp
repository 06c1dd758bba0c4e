#pragma once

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

    auto operator<=>(const Path&) const = default;
};

/// A nexthop object: a path, a group or, with neither, a blackhole.
struct Nexthop {
    NexthopId id{};
    std::optional<Path> path;
    std::vector<NexthopId> members;
};

/// All of a route but its prefix and metric. Many routes share one.
struct Forwarding {
    enum class Type : std::uint8_t { unicast, local, blackhole, unreachable, prohibit, thrown };

    Type type{};
    Protocol protocol{};
    std::optional<NexthopId> nexthop;
    std::vector<Path> paths;  ///< Sorted. Empty with `nexthop`.
    std::optional<packet::IpAddress> preferred_source;

    auto operator<=>(const Forwarding&) const = default;
};

/// One of the main table, or an own address from the local table.
struct Route {
    /// Where it goes among those with the same prefix and metric.
    enum class Place : std::uint8_t { alone, first, instead_of_first, last };

    packet::Prefix prefix;
    std::uint32_t metric = 0;
    Forwarding forwarding;
    Place place{};
};

struct Message {
    std::variant<Link, Address, Neighbor, Nexthop, Route> object;
    bool is_removal = false;
};

/// Nothing for what is of no concern, or is malformed. It reads `nlmsg_len` bytes.
std::optional<Message> parse_message(const nlmsghdr& header);

}  // namespace sluice::kernel
