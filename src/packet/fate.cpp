#include "sluice/packet/fate.hpp"

namespace sluice::packet {

std::string_view name(Fate fate) {
    switch (fate) {
        case Fate::forward: return "forward";
        case Fate::local: return "local";
        case Fate::inspect: return "inspect";
        case Fate::rule: return "rule";
        case Fate::default_action: return "default_action";
        case Fate::no_route: return "no_route";
        case Fate::blackhole: return "blackhole";
        case Fate::martian_source: return "martian_source";
        case Fate::martian_destination: return "martian_destination";
        case Fate::link_down: return "link_down";
        case Fate::truncated: return "truncated";
        case Fate::unsupported: return "unsupported";
        case Fate::other_mac: return "other_mac";
        case Fate::unknown_vlan: return "unknown_vlan";
        case Fate::bad_version: return "bad_version";
        case Fate::bad_header_length: return "bad_header_length";
        case Fate::bad_total_length: return "bad_total_length";
        case Fate::bad_checksum: return "bad_checksum";
        case Fate::bad_options: return "bad_options";
        case Fate::source_route: return "source_route";
        case Fate::bad_fragment: return "bad_fragment";
        case Fate::bad_extension_header: return "bad_extension_header";
        case Fate::too_many_headers: return "too_many_headers";
        case Fate::bad_transport_header: return "bad_transport_header";
        case Fate::ttl_expired: return "ttl_expired";
        case Fate::too_big: return "too_big";
        case Fate::no_neighbor: return "no_neighbor";
        case Fate::miss_queue_full: return "miss_queue_full";
        case Fate::worker_queue_full: return "worker_queue_full";
        case Fate::host_queue_full: return "host_queue_full";
        case Fate::neighbor_queue_full: return "neighbor_queue_full";
        case Fate::inspect_full: return "inspect_full";
        case Fate::no_mbuf: return "no_mbuf";
        case Fate::tx_full: return "tx_full";
        case Fate::shutdown: return "shutdown";
    }
    return "unknown";
}

}  // namespace sluice::packet
