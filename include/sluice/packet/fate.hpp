#pragma once

#include <cstddef>
#include <cstdint>
#include <string_view>

namespace sluice::packet {

/// What becomes of a packet. Every value from `rule` on is a drop, named for its reason. Each has a row in
/// info().
enum class Fate : std::uint8_t {
    forward,
    local,    ///< For the router itself.
    inspect,  ///< Not final: the payload decides.

    // Decided by the flow key.
    rule,
    default_action,
    rejected,
    no_route,
    blackhole,
    martian_source,
    martian_destination,
    link_down,

    // Found by the parser.
    truncated,
    unsupported,
    other_mac,
    unknown_vlan,
    bad_version,
    bad_header_length,
    bad_total_length,
    bad_checksum,
    bad_options,
    source_route,
    bad_fragment,
    bad_extension_header,
    too_many_headers,
    bad_transport_header,

    // Met on the way out.
    ttl_expired,
    too_big,
    no_neighbor,
    nat_no_address,
    orphan_fragment,

    // Overload.
    miss_queue_full,
    worker_queue_full,
    host_queue_full,
    neighbor_queue_full,
    inspect_full,
    conntrack_full,
    nat_ports_full,
    no_mbuf,
    tx_full,
    shutdown,  ///< Stays the last.
};

inline constexpr std::size_t fate_count = static_cast<std::size_t>(Fate::shutdown) + 1;

/// What a worker does with a packet.
enum class Handling : std::uint8_t { transmit, punt, inspect, drop, drop_with_icmp };

/// The ICMP or ICMPv6 error that a dropped packet's sender gets.
enum class IcmpError : std::uint8_t { none, no_route, host_unreachable, time_exceeded, too_big, of_rule };

/// What a rule answers the sender of a packet that it rejects.
enum class Rejection : std::uint8_t {
    tcp_reset,  ///< Any other protocol gets `port_unreachable`.
    port_unreachable,
    host_unreachable,
    net_unreachable,
    protocol_unreachable,
    admin_prohibited,
    host_prohibited,
    net_prohibited,
    policy_fail,
    reject_route,
};

/// What the sender of a dropped packet is to be told.
struct DropCause {
    Fate reason{};
    Rejection rejection{};                                   ///< With Fate::rejected.
    std::uint32_t mtu = 0;                                   ///< With Fate::too_big.
    Rejection route_rejection = Rejection::net_unreachable;  ///< With IcmpError::no_route.
};

struct FateInfo {
    std::string_view name;
    Handling handling;
    IcmpError error = IcmpError::none;  ///< With Handling::drop_with_icmp.
};

/// The table of fates. The data path, ICMP errors and every report of drop reasons follow from it.
constexpr FateInfo info(Fate fate) {
    using enum Handling;
    switch (fate) {
        case Fate::forward: return {"forward", transmit};
        case Fate::local: return {"local", punt};
        case Fate::inspect: return {"inspect", inspect};
        case Fate::rule: return {"rule", drop};
        case Fate::default_action: return {"default_action", drop};
        case Fate::rejected: return {"rejected", drop_with_icmp, IcmpError::of_rule};
        case Fate::no_route: return {"no_route", drop_with_icmp, IcmpError::no_route};
        case Fate::blackhole: return {"blackhole", drop};
        case Fate::martian_source: return {"martian_source", drop};
        case Fate::martian_destination: return {"martian_destination", drop};
        case Fate::link_down: return {"link_down", drop_with_icmp, IcmpError::no_route};
        case Fate::truncated: return {"truncated", drop};
        case Fate::unsupported: return {"unsupported", drop};
        case Fate::other_mac: return {"other_mac", drop};
        case Fate::unknown_vlan: return {"unknown_vlan", drop};
        case Fate::bad_version: return {"bad_version", drop};
        case Fate::bad_header_length: return {"bad_header_length", drop};
        case Fate::bad_total_length: return {"bad_total_length", drop};
        case Fate::bad_checksum: return {"bad_checksum", drop};
        case Fate::bad_options: return {"bad_options", drop};
        case Fate::source_route: return {"source_route", drop};
        case Fate::bad_fragment: return {"bad_fragment", drop};
        case Fate::bad_extension_header: return {"bad_extension_header", drop};
        case Fate::too_many_headers: return {"too_many_headers", drop};
        case Fate::bad_transport_header: return {"bad_transport_header", drop};
        case Fate::ttl_expired: return {"ttl_expired", drop_with_icmp, IcmpError::time_exceeded};
        case Fate::too_big: return {"too_big", drop_with_icmp, IcmpError::too_big};
        case Fate::no_neighbor: return {"no_neighbor", drop_with_icmp, IcmpError::host_unreachable};
        case Fate::nat_no_address: return {"nat_no_address", drop};
        case Fate::orphan_fragment: return {"orphan_fragment", drop};
        case Fate::miss_queue_full: return {"miss_queue_full", drop};
        case Fate::worker_queue_full: return {"worker_queue_full", drop};
        case Fate::host_queue_full: return {"host_queue_full", drop};
        case Fate::neighbor_queue_full: return {"neighbor_queue_full", drop};
        case Fate::inspect_full: return {"inspect_full", drop};
        case Fate::conntrack_full: return {"conntrack_full", drop};
        case Fate::nat_ports_full: return {"nat_ports_full", drop};
        case Fate::no_mbuf: return {"no_mbuf", drop};
        case Fate::tx_full: return {"tx_full", drop};
        case Fate::shutdown: return {"shutdown", drop};
    }
    return {"unknown", drop};
}

constexpr bool is_drop(Fate fate) {
    const Handling handling = info(fate).handling;
    return handling == Handling::drop || handling == Handling::drop_with_icmp;
}

/// The enumerator's name, which is what reports call a drop reason.
std::string_view name(Fate fate);

}  // namespace sluice::packet
