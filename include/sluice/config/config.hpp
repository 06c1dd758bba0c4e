#pragma once

#include <chrono>
#include <filesystem>
#include <map>
#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "sluice/cache/flow_cache.hpp"
#include "sluice/config/action.hpp"
#include "sluice/config/device.hpp"
#include "sluice/config/dynamic_set.hpp"
#include "sluice/config/match.hpp"
#include "sluice/packet/flow_key.hpp"
#include "sluice/text/input_error.hpp"

/// A config as plain, checked structs. Paths are already resolved against the config file's folder.
namespace sluice::config {

enum class VlanId : std::uint16_t {};

/// The most that a SYN may announce as its segment size.
enum class TcpMss : std::uint16_t { fit_mtu = 0 };

/// Either a port, which has a device, or a VLAN on one, which has a parent and a tag.
struct Interface {
    std::string name;
    Location where;
    std::optional<Device> device;
    std::optional<packet::InterfaceId> parent;
    std::optional<VlanId> vlan;
    std::vector<packet::Prefix> addresses;  ///< With their host bits.
    std::optional<packet::MacAddress> mac;  ///< By default the device's, or the parent's.
    std::uint32_t mtu = 1500;
    bool promiscuous = false;
    bool gso = true;  ///< Whether GSO packets may enter and leave whole.
    std::optional<TcpMss> tcp_mss;
    /// A VLAN that a reload has removed keeps its name and its place, and nothing else. So an InterfaceId
    /// means one interface for as long as the router runs.
    bool is_removed = false;

    [[nodiscard]] bool is_tunnel() const { return device && device->driver == Driver::tunnel; }
    /// Its name in the `kernel:` namespace: that of its tap, or the NAME of `kernel:NAME`.
    [[nodiscard]] const std::string& linux_name() const { return is_tunnel() ? device->name : name; }
    [[nodiscard]] Interface removed() const { return {.name = name, .mtu = 68, .is_removed = true}; }
};

/// A neighbour or gateway with the interface that it is reached on.
struct OnLink {
    packet::InterfaceId interface{};
    packet::IpAddress address;

    auto operator<=>(const OnLink&) const = default;
};

struct Neighbor {
    OnLink at;
    packet::MacAddress mac;

    bool operator==(const Neighbor&) const = default;
};

/// Where a route leads: through one of `via`, else straight to the destination on `link`, else nowhere.
struct RouteTarget {
    std::vector<OnLink> via;
    std::optional<packet::InterfaceId> link;

    [[nodiscard]] bool blackhole() const { return via.empty() && !link; }
    auto operator<=>(const RouteTarget&) const = default;
};

struct Route {
    packet::Prefix prefix;
    std::uint32_t target = 0;  ///< Index into RouteList::targets.
    std::uint32_t line = 0;
    std::uint32_t metric = 0;  ///< Of equal prefixes the lowest is preferred.

    bool operator==(const Route&) const = default;
};

/// The routes of one file, or a run of routes in the config itself.
struct RouteList {
    std::string file;
    std::vector<RouteTarget> targets;
    std::vector<Route> routes;

    bool operator==(const RouteList&) const = default;
};

/// A token bucket's settings.
struct Rate {
    enum class Unit : std::uint8_t { packets, bytes };

    Unit unit = Unit::packets;
    double per_second = 0;
    double burst = 0;

    bool operator==(const Rate&) const = default;
};

/// A limit's `per` and `per_prefix`: which packets share a bucket or a count.
struct PerHost {
    Side side{};
    std::array<std::uint8_t, 2> prefix{32, 128};  ///< By family.

    bool operator==(const PerHost&) const = default;
};

struct Limit {
    Rate rate;
    bool over = false;  ///< The rule matches the packets that exceed the rate, not those within it.
    std::optional<PerHost> per;
    std::uint32_t max_hosts = 65'536;  ///< With `per`: how many hosts can have a bucket at once.

    bool operator==(const Limit&) const = default;
};

/// A rule's `over_connections`.
struct ConnectionLimit {
    std::uint32_t count = 0;
    bool over = true;  ///< False under `not`.
    std::optional<PerHost> per;

    bool operator==(const ConnectionLimit&) const = default;
};

struct Rule {
    std::string name;  ///< Unique in the config.
    Location where;
    bool from_rule_file = false;
    std::string chain;  ///< The one that it stands in. Empty for the main list.
    Match match;
    std::vector<Match> excluded;  ///< The fields under `not`, of which none may match: one Match at most.
    std::optional<std::string> payload;
    std::vector<SetTest> set_tests;
    std::optional<ConnectionLimit> connection_limit;
    std::optional<Limit> limit;
    std::vector<SetAddition> additions;
    Action action = Action::forward;
    std::string jump;  ///< With Action::jump, the chain.
    packet::Rejection reject_with{};
    bool log = false;
    std::optional<Dscp> dscp;
    std::optional<TcpMss> tcp_mss;  ///< With Action::go_on.
    std::vector<OnLink> via;
    std::optional<packet::InterfaceId> via_default;  ///< In place of `via`: this interface's default gateway.
    bool falls_back = true;  ///< Whether the routes take over while no gateway of the rule works.

    [[nodiscard]] bool has_via() const { return !via.empty() || via_default; }
    /// Whether it, or its `not`, has a field from `source`.
    [[nodiscard]] bool uses(Source source) const {
        return any_match_field([&](const auto& field) {
            return field.source == source &&
                   (field.is_in(match) || (!excluded.empty() && field.is_in(excluded[0])));
        });
    }
    [[nodiscard]] bool checks_rpf() const {
        return !match.fails_rpf.empty() || (!excluded.empty() && !excluded[0].fails_rpf.empty());
    }
    /// Whether it tests something that changes with time, so that no field of the packet settles a match.
    [[nodiscard]] bool has_live_tests() const { return limit || connection_limit || !set_tests.empty(); }
    bool operator==(const Rule&) const = default;
};

/// One item of a `dnat` entry's list.
struct Destination {
    AddressRange addresses;
    std::optional<PortRange> ports;

    bool operator==(const Destination&) const = default;
};

/// What a `nat` entry puts in place of a source or a destination.
struct Translation {
    enum class Kind : std::uint8_t { none, masquerade, addresses };

    Kind kind = Kind::none;
    AddressRange addresses;                 ///< Of `snat`.
    std::optional<PortRange> ports;         ///< Of `snat`.
    std::vector<Destination> destinations;  ///< Of `dnat`.
    bool proxy_arp = true;  ///< Whether ARP and NDP are answered for the entry's outer addresses.

    bool operator==(const Translation&) const = default;
};

/// The `snat` entries, or the `dnat` ones. Of each rule only the name, the place and the fields count.
struct NatList {
    std::vector<Rule> rules;
    std::vector<Translation> translations;  ///< One for each rule.

    bool operator==(const NatList&) const = default;
};

struct Conntrack {
    bool enabled = false;  ///< Whether a rule has `state` or `over_connections`, or there is `nat`.
    std::uint32_t max = 1'000'000;
    bool counters = false;  ///< Whether each connection's packets and bytes are counted.
};

/// Linux as the control plane.
struct Kernel {
    std::filesystem::path netns;  ///< The file that stands for the network namespace.
    bool may_create = false;
    /// Whether the lower metric wins where the config and Linux have the same prefix. Otherwise the config
    /// wins.
    bool compare_metrics = false;
    bool connections = true;  ///< Whether Linux's connection table is kept in step with the router's.
};

enum class Cpu : std::uint16_t {};

struct Lcores {
    enum class Idle : std::uint8_t { sleep, poll };
    /// When a port with too few queues is spread over the workers in software. `automatic`: only if
    /// some worker would otherwise have no queue to poll.
    enum class Spread : std::uint8_t { automatic, always, never };

    std::vector<Cpu> workers;                   ///< Empty if not given: the router picks one.
    std::optional<std::vector<Cpu>> slow_path;  ///< Unset if not given; empty means that workers classify.
    Idle idle = Idle::sleep;
    Spread spread = Spread::automatic;
    std::uint32_t miss_queue = 4096;  ///< Packets that may wait for a verdict, on each worker.

    bool operator==(const Lcores&) const = default;
};

struct Inspect {
    enum class OnFull : std::uint8_t { pass, drop };

    std::uint32_t depth = 8192;   ///< Bytes of a TCP direction to scan.
    std::uint32_t flows = 16384;  ///< On each worker.
    std::chrono::milliseconds timeout{60'000};
    OnFull on_full = OnFull::pass;

    bool operator==(const Inspect&) const = default;
};

struct Endpoint {
    packet::IpAddress address;
    std::uint16_t port = 0;

    auto operator<=>(const Endpoint&) const = default;
};

/// `ADDRESS:PORT` or `[IPV6]:PORT`.
std::string to_string(const Endpoint& endpoint);
/// The same, or the address alone.
std::string endpoint_text(const Endpoint& endpoint, bool has_port);

struct Stats {
    std::chrono::milliseconds interval{1000};
    std::optional<Endpoint> listen;
    std::optional<std::filesystem::path> file;
    std::uint32_t max_rules = 100;  ///< How many rules get a series of their own.

    bool operator==(const Stats&) const = default;
};

struct Sflow {
    Endpoint collector;
    std::uint32_t rate = 1000;                   ///< One packet in so many is sampled.
    std::chrono::milliseconds interval{10'000};  ///< Between two reports of the interface counters.
    std::optional<packet::IpAddress> agent;      ///< By default the source address of the datagrams.
    std::optional<std::filesystem::path> netns;  ///< The network namespace that the datagrams are sent from.

    bool operator==(const Sflow&) const = default;
};

/// Cheap to copy: the long lists are shared, and never null.
struct Config {
    std::filesystem::path path;
    std::vector<std::filesystem::path> files;  ///< Every file that was read, the config first.
    std::vector<std::string> notices;          ///< Things to tell the user once, each with its place.

    std::vector<Interface> interfaces;
    std::vector<Neighbor> neighbors;
    /// In file order, without the interfaces' own prefixes. Of equal prefixes an interface's wins, then
    /// the first listed. A file that has not changed between two loads gives the same pointer.
    std::vector<std::shared_ptr<const RouteList>> routes;
    std::map<std::string, std::shared_ptr<const Set>> sets;
    std::map<std::string, DynamicSet> dynamic_sets;
    /// The main list, and then each chain's. The same pointer as in the load before, unless a rule has
    /// changed or moved.
    std::shared_ptr<const std::vector<Rule>> rules = std::make_shared<std::vector<Rule>>();
    Action default_action = Action::forward;
    NatList snat, dnat;
    Conntrack conntrack;
    std::optional<Kernel> kernel;
    cache::Spec cache;
    packet::HashKind hash = packet::HashKind::automatic;
    Lcores lcores;
    Inspect inspect;
    Stats stats;
    std::optional<Sflow> sflow;
    std::optional<std::filesystem::path> control_socket;

    [[nodiscard]] std::vector<std::string> interface_names() const {
        std::vector<std::string> names;
        std::ranges::transform(interfaces, std::back_inserter(names), &Interface::name);
        return names;
    }
    [[nodiscard]] bool compares_metrics() const { return kernel && kernel->compare_metrics; }
    [[nodiscard]] const Interface& interface(packet::InterfaceId id) const {
        return interfaces[static_cast<std::size_t>(id)];
    }
    /// The MAC that the config gives an interface or its parent. Without one, the device's holds.
    [[nodiscard]] std::optional<packet::MacAddress> mac_of(packet::InterfaceId id) const {
        const Interface& own = interface(id);
        return own.mac || !own.parent ? own.mac : interface(*own.parent).mac;
    }
};

}  // namespace sluice::config
