#pragma once

#include <array>
#include <cstdint>
#include <string_view>

namespace sluice::packet {

/// What becomes of a packet. Every value from `rule` on is a drop, named for its reason.
enum class Fate : std::uint8_t {
    forward,
    local,    ///< For the router itself.
    inspect,  ///< Not final: the payload decides.

    // Decided by the flow key.
    rule,
    default_action,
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

    // Overload.
    miss_queue_full,
    worker_queue_full,
    host_queue_full,
    neighbor_queue_full,
    inspect_full,
    no_mbuf,
    tx_full,
    shutdown,
};

inline constexpr std::size_t fate_count = static_cast<std::size_t>(Fate::shutdown) + 1;

constexpr bool is_drop(Fate fate) {
    return fate >= Fate::rule;
}

/// The enumerator's name, which is what reports call a drop reason.
std::string_view name(Fate fate);

}  // namespace sluice::packet
