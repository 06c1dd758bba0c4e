#pragma once

#include <algorithm>
#include <array>
#include <cstdint>
#include <string_view>

/// The counter table. A counter is a member of one of the structs below, and a row beside it. Reading,
/// summing, JSON, metrics, telemetry, the text summary and `top` all follow from the rows.
///
/// `Cell` is Counter where an lcore writes while other threads read, and std::uint64_t in a copy.
namespace sluice::counters {

/// What each output calls a value.
struct Names {
    /// How the text summary and `top` show a counter.
    enum class Text : std::uint8_t {
        listed,      ///< Under its JSON name, once it is not zero.
        own_column,  ///< They lay it out themselves.
    };

    std::string_view json;       ///< A field, or `object.field`.
    std::string_view telemetry;  ///< Letters, digits and `_`.
    std::string_view metric;     ///< After `sluice_`: `name` or `name{label=value}`.
    std::string_view help;       ///< The metric's.
    Text text = Text::listed;

    [[nodiscard]] constexpr std::string_view metric_family() const {
        return metric.substr(0, metric.find('{'));
    }
    /// By Prometheus's convention, only the name of a value that never falls ends in `_total`.
    [[nodiscard]] constexpr bool is_gauge() const { return !metric_family().ends_with("_total"); }
};

template <class Counts, class Cell = std::uint64_t>
struct Row {
    Cell Counts::* member;
    Names names;
};

/// One worker's. Reports give them for each worker, and summed.
template <class Cell>
struct WorkerCounts {
    Cell hits{};
    Cell misses{};
    Cell coalesced{};
    Cell bypassed{};
    Cell judged{};
    Cell evicted{};
    Cell logged{};
    Cell log_omitted{};
    Cell set_full{};
    Cell host_table_full{};
    Cell busy_cycles{};
    Cell miss_queue_depth{};
    Cell answered{};
    Cell wait_cycles{};  ///< Each miss's wait counts from the first miss of its batch.

    static constexpr auto rows() {
        using enum Names::Text;
        return std::to_array<Row<WorkerCounts, Cell>>({
            {&WorkerCounts::hits,
             {"cache.hits", "hits", "cache_hits_total", "Packets that the cache answered.", own_column}},
            {&WorkerCounts::misses,
             {"cache.misses", "misses", "cache_misses_total", "Packets that the slow path was asked about.",
              own_column}},
            {&WorkerCounts::coalesced,
             {"cache.coalesced", "coalesced", "cache_coalesced_total",
              "Packets that waited behind their flow's miss.", own_column}},
            {&WorkerCounts::bypassed,
             {"cache.bypassed", "bypassed", "cache_bypassed_total",
              "Packets that a saturated worker classified without the cache, since that was faster."}},
            {&WorkerCounts::judged,
             {"cache.judged", "judged", "cache_judged_total",
              "Packets that met the rules themselves, since their flow's verdict might not hold for them."}},
            {&WorkerCounts::evicted,
             {"cache.evicted_by_routes", "evicted_by_routes", "cache_evicted_by_routes_total",
              "Cached flows whose route changed."}},
            {&WorkerCounts::logged,
             {"log.lines", "log_lines", "log_lines_total", "Packets that rules logged."}},
            {&WorkerCounts::log_omitted,
             {"log.omitted", "log_omitted", "log_omitted_total", "Packets whose log lines were left out."}},
            {&WorkerCounts::set_full,
             {"sets.additions_refused", "set_full", "set_additions_refused_total",
              "Packets whose address a rule could not add, because the dynamic set was full."}},
            {&WorkerCounts::host_table_full,
             {"limits.table_full", "limit_table_full", "limit_table_full_total",
              "Packets that a limit for each host did not count, because its table was full."}},
            {&WorkerCounts::busy_cycles,
             {"busy_cycles", "busy_cycles", "worker_busy_cycles_total",
              "Time-stamp counter cycles spent on packets.", own_column}},
            {&WorkerCounts::miss_queue_depth,
             {"miss_queue.depth", "miss_queue_depth", "miss_queue_depth", "Packets waiting for a verdict.",
              own_column}},
            {&WorkerCounts::answered,
             {"miss_queue.answered", "misses_answered", "misses_answered_total",
              "Misses whose verdict has come.", own_column}},
            {&WorkerCounts::wait_cycles,
             {"miss_queue.wait_cycles", "miss_wait_cycles", "miss_wait_cycles_total",
              "Time-stamp counter cycles that the answered misses waited.", own_column}},
        });
    }
};

/// One worker's payload inspection. Reports give the sum.
template <class Cell>
struct InspectCounts {
    Cell flows{};       ///< A TCP connection counts once for each direction that is inspected.
    Cell bytes{};       ///< Given to Hyperscan.
    Cell matches{};     ///< Flows whose payload matched a rule.
    Cell table_full{};  ///< Packets that found no room, whatever `on_full` did with them.

    bool operator==(const InspectCounts&) const = default;

    static constexpr auto rows() {
        return std::to_array<Row<InspectCounts, Cell>>({
            {&InspectCounts::flows,
             {"inspect.flows", "inspect_flows", "inspect_flows_total", "Flows whose payload was scanned."}},
            {&InspectCounts::bytes,
             {"inspect.bytes", "inspect_bytes", "inspect_bytes_total", "Payload bytes scanned."}},
            {&InspectCounts::matches,
             {"inspect.matches", "inspect_matches", "inspect_matches_total", "Matches of payload rules."}},
            {&InspectCounts::table_full,
             {"inspect.table_full", "inspect_table_full", "inspect_table_full_total",
              "Times that the table of scanned flows had no room."}},
        });
    }
};

/// The connection table's.
template <class Cell>
struct ConntrackCounts {
    Cell open{};
    Cell max{};
    Cell opened{};
    Cell expired{};
    Cell evicted{};

    static constexpr auto rows() {
        return std::to_array<Row<ConntrackCounts, Cell>>({
            {&ConntrackCounts::open,
             {"connections.open", "connections_open", "connections", "Connections in the table."}},
            {&ConntrackCounts::max,
             {"connections.max", "connections_max", "connections_max", "The most that the table holds.",
              Names::Text::own_column}},
            {&ConntrackCounts::opened,
             {"connections.opened", "connections_opened", "connections_opened_total", "New connections."}},
            {&ConntrackCounts::expired,
             {"connections.expired", "connections_expired", "connections_expired_total",
              "Connections that timed out."}},
            {&ConntrackCounts::evicted,
             {"connections.evicted", "connections_evicted", "connections_evicted_total",
              "Unanswered or closed connections that gave way to new ones."}},
        });
    }
};

/// The host thread's.
struct HostCounts {
    std::uint64_t sent = 0;          ///< ARP, NDP and ICMP frames.
    std::uint64_t rate_limited = 0;  ///< Messages that were due but not sent.
    std::uint64_t invalid = 0;       ///< Messages received that failed validation.
    std::uint64_t unsent = 0;        ///< Frames lost to an empty pool or a full queue.
    std::uint64_t silent_gateways = 0;

    static constexpr auto rows() {
        constexpr std::string_view help = "The router's own ARP, NDP and ICMP messages.";
        return std::to_array<Row<HostCounts>>({
            {&HostCounts::sent, {"host.sent", "host_sent", "host_messages_total{event=sent}", help}},
            {&HostCounts::rate_limited,
             {"host.rate_limited", "host_rate_limited", "host_messages_total{event=rate_limited}", help}},
            {&HostCounts::invalid,
             {"host.invalid", "host_invalid", "host_messages_total{event=invalid}", help}},
            {&HostCounts::unsent, {"host.unsent", "host_unsent", "host_messages_total{event=unsent}", help}},
            {&HostCounts::silent_gateways,
             {"host.silent_gateways", "host_silent_gateways", "silent_gateways",
              "Gateways that have stopped answering ARP or NDP."}},
        });
    }
};

/// Of Linux as the control plane.
struct KernelCounts {
    std::uint64_t routes = 0;
    std::uint64_t route_updates = 0;
    std::uint64_t route_backlog = 0;
    std::uint64_t route_batches = 0;
    std::uint64_t dumps = 0;
    std::uint64_t overruns = 0;
    std::uint64_t to_linux = 0;
    std::uint64_t from_linux = 0;
    std::uint64_t lost = 0;
    std::uint64_t connections = 0;
    std::uint64_t connections_missing = 0;
    std::uint64_t connections_adopted = 0;
    std::uint64_t connection_writes = 0;
    std::uint64_t connection_errors = 0;

    static constexpr auto rows() {
        constexpr std::string_view help = "Frames through the taps.";
        return std::to_array<Row<KernelCounts>>({
            {&KernelCounts::routes,
             {"kernel.routes", "kernel_routes", "kernel_routes", "Routes learnt from Linux's main table."}},
            {&KernelCounts::route_updates,
             {"kernel.route_updates", "kernel_route_updates", "kernel_route_updates_total",
              "Changes to them that were put in force."}},
            {&KernelCounts::route_backlog,
             {"kernel.route_backlog", "kernel_route_backlog", "kernel_route_backlog",
              "Changes that were read and are not yet in force."}},
            {&KernelCounts::route_batches,
             {"kernel.route_batches", "kernel_route_batches", "kernel_route_batches_total",
              "Batches of changes."}},
            {&KernelCounts::dumps,
             {"kernel.dumps", "kernel_dumps", "kernel_dumps_total",
              "Times that all of Linux's tables were read."}},
            {&KernelCounts::overruns,
             {"kernel.overruns", "kernel_overruns", "kernel_overruns_total",
              "Times that netlink lost announcements."}},
            {&KernelCounts::to_linux,
             {"kernel.to_linux", "kernel_to_linux", "kernel_frames_total{event=to_linux}", help}},
            {&KernelCounts::from_linux,
             {"kernel.from_linux", "kernel_from_linux", "kernel_frames_total{event=from_linux}", help}},
            {&KernelCounts::lost, {"kernel.lost", "kernel_lost", "kernel_frames_total{event=lost}", help}},
            {&KernelCounts::connections,
             {"kernel.connections", "kernel_connections", "kernel_connections",
              "Connections that are in Linux's table too."}},
            {&KernelCounts::connections_missing,
             {"kernel.connections_missing", "kernel_connections_missing", "kernel_connections_missing",
              "Connections that should be in Linux's table and are not."}},
            {&KernelCounts::connections_adopted,
             {"kernel.connections_adopted", "kernel_connections_adopted", "kernel_connections_adopted_total",
              "Connections taken over from Linux's table."}},
            {&KernelCounts::connection_writes,
             {"kernel.connection_writes", "kernel_connection_writes", "kernel_connection_writes_total",
              "Entries added, updated or deleted there."}},
            {&KernelCounts::connection_errors,
             {"kernel.connection_errors", "kernel_connection_errors", "kernel_connection_errors_total",
              "Requests that Linux refused, and entries that could not be adopted."}},
        });
    }
};

/// The sFlow agent's.
struct SflowCounts {
    std::uint64_t samples = 0;
    std::uint64_t lost = 0;
    std::uint64_t errors = 0;

    static constexpr auto rows() {
        return std::to_array<Row<SflowCounts>>({
            {&SflowCounts::samples,
             {"sflow.samples", "sflow_samples", "sflow_samples_total", "Packets sampled for the collector."}},
            {&SflowCounts::lost,
             {"sflow.lost", "sflow_lost", "sflow_lost_total", "Samples lost because their queue was full."}},
            {&SflowCounts::errors,
             {"sflow.errors", "sflow_errors", "sflow_errors_total",
              "Datagrams that could not be sent, or that the collector's host refused."}},
        });
    }
};

/// Frames that one port's device lost, before the router received them or after it sent them.
struct DeviceLosses {
    std::uint64_t rx_missed = 0;
    std::uint64_t rx_errors = 0;
    std::uint64_t rx_no_mbuf = 0;
    std::uint64_t tx_errors = 0;

    static constexpr auto rows() {
        constexpr std::string_view help = "Frames that the device itself lost.";
        return std::to_array<Row<DeviceLosses>>({
            {&DeviceLosses::rx_missed, {"rx_missed", "rx_missed", "port_lost_total{reason=rx_missed}", help}},
            {&DeviceLosses::rx_errors, {"rx_errors", "rx_errors", "port_lost_total{reason=rx_errors}", help}},
            {&DeviceLosses::rx_no_mbuf,
             {"rx_no_mbuf", "rx_no_mbuf", "port_lost_total{reason=rx_no_mbuf}", help}},
            {&DeviceLosses::tx_errors, {"tx_errors", "tx_errors", "port_lost_total{reason=tx_errors}", help}},
        });
    }
};

/// Whether each member has exactly one row, and each row has all its names.
template <class Counts>
constexpr bool is_complete() {
    const auto rows = Counts::rows();
    Counts uses;
    for (const auto& row : rows) ++(uses.*row.member);
    return sizeof(Counts) == rows.size() * sizeof(std::uint64_t) &&
           std::ranges::all_of(rows, [&](const auto& row) {
               const Names& names = row.names;
               return uses.*row.member == 1 && !names.json.empty() && !names.telemetry.empty() &&
                      !names.metric.empty() && !names.help.empty();
           });
}

static_assert(is_complete<WorkerCounts<std::uint64_t>>(), "each counter needs one row, with all its names");
static_assert(is_complete<InspectCounts<std::uint64_t>>(), "each counter needs one row, with all its names");
static_assert(is_complete<ConntrackCounts<std::uint64_t>>(),
              "each counter needs one row, with all its names");
static_assert(is_complete<HostCounts>(), "each counter needs one row, with all its names");
static_assert(is_complete<KernelCounts>(), "each counter needs one row, with all its names");
static_assert(is_complete<SflowCounts>(), "each counter needs one row, with all its names");
static_assert(is_complete<DeviceLosses>(), "each counter needs one row, with all its names");

/// Adds each counter of `more` to that of `sum`.
template <class Counts>
void add_counts(Counts& sum, const Counts& more) {
    for (const auto& row : Counts::rows()) sum.*row.member += more.*row.member;
}

}  // namespace sluice::counters
