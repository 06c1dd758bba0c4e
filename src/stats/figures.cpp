#include "sluice/stats/figures.hpp"

#include <algorithm>
#include <array>
#include <cmath>
#include <numeric>

namespace sluice::stats {
namespace {

template <class Counts>
void add_rows(Figures& figures, const Counts& counts) {
    for (const auto& row : Counts::rows()) figures.push_back({row.names, counts.*row.member});
}

/// What the outputs give both for each worker and for their sum.
Figures worker_figures(const counters::Totals& totals, const counters::WorkerTotals& worker) {
    Figures figures;
    add_rows<counters::WorkerCounts<std::uint64_t>>(figures, worker);
    const double waited = totals.miss_wait_seconds(worker);
    figures.push_back({{"miss_queue.wait_seconds", "miss_wait_us", "miss_wait_seconds_total",
                        "How long the answered misses waited in all."},
                       waited});
    figures.push_back(
        {{"miss_queue.mean_wait_seconds", "miss_mean_wait_us"}, ratio(waited, worker.answered)});
    return figures;
}

Figures packet_figures(const counters::Totals& totals) {
    return {
        {{"seconds", "uptime_us", "uptime_seconds", "Time spent forwarding."}, totals.seconds},
        {{"generation", "generation", "generation", "Configs that have been in force."},
         static_cast<std::uint64_t>(totals.generation)},
        {{"packets.received", "received", "packets_received_total", "Packets received and dealt with."},
         totals.received},
        {{"packets.forwarded", "forwarded", "packets_forwarded_total", "Packets forwarded."},
         totals.all[packet::Fate::forward]},
        {{"packets.local", "local", "packets_local_total", "Packets for the router itself."},
         totals.all[packet::Fate::local]},
        {{"packets.dropped", "dropped"}, totals.all.dropped()},
        {{"in_flight", "in_flight", "packets_in_flight",
          "Packets inside the router, not yet counted as received."},
         totals.in_flight},
    };
}

Figures cache_figures(const counters::Totals& totals) {
    const cache::Geometry& cache = totals.cache;
    return {
        {{"cache.policy", "policy"}, totals.config->cache.policy},
        {{"cache.entries", "cache_entries", "cache_entries", "Entries in each worker's cache."},
         std::uint64_t{cache.entries}},
        {{"cache.ways", "cache_ways", "cache_ways", "Entries in each set of a cache."},
         std::uint64_t{cache.ways}},
        {{"cache.bytes", "cache_bytes", "cache_bytes", "Size of each worker's digest store."},
         std::uint64_t{cache.bytes}},
        {{"cache.mirror_bytes", "cache_mirror_bytes", "cache_mirror_bytes",
          "Size of each worker's mirror of full keys."},
         std::uint64_t{cache.mirror_bytes}},
        {{"cache.verify", "cache_verify", "cache_verify", "1 if hits are checked against the full key."},
         totals.config->cache.verify},
        {{"cache.hit_rate", "hit_rate_ppm"}, ratio(totals.all.hits, totals.all.lookups())},
    };
}

Figures config_figures(const Report& report) {
    const ReloadRecord& reloads = report.reloads;
    const std::uint64_t rules = report.totals.rules.size();
    const std::uint64_t with_series = std::min<std::uint64_t>(rules, report.totals.config->stats.max_rules);
    constexpr std::string_view by_result = "Reloads, by their result.";
    Figure refusal{{"reloads.last_refusal", "last_refusal"}, nullptr};
    if (reloads.last_refusal) refusal.value = *reloads.last_refusal;
    return {
        {{"reloads.applied", "reloads_applied", "reloads_total{result=applied}", by_result}, reloads.applied},
        {{"reloads.refused", "reloads_refused", "reloads_total{result=refused}", by_result}, reloads.refused},
        {{"reloads.last_seconds", "last_reload_us", "last_reload_seconds",
          "How long the last applied reload took."},
         reloads.last_duration.count()},
        refusal,
        {{.metric = "last_reload_successful", .help = "0 if the last reload was refused."},
         !reloads.last_refusal},
        {{.telemetry = "rules", .metric = "rules", .help = "Rules in force."}, rules},
        {{.metric = "rules_unreported", .help = "Rules that stats.max_rules leaves without series."},
         rules - with_series},
    };
}

Item policy_item(const Report& report, std::size_t position) {
    const std::string policy = reported_policies(*report.totals.config)[position];
    const counters::PolicyTotals totals = policy_totals(report.totals, policy);
    const bool has_recent = report.recent_hit_rates.contains(policy);
    Figures figures{
        {{"hit_rate", "hit_rate_ppm"}, totals.hit_rate()},
        {{"lookups", "lookups", "policy_lookups_total",
          "Lookups while the policy ran, in force or in shadow."},
         totals.lookups},
        {{has_recent ? "recent_hit_rate" : "", "recent_hit_rate_ppm", "cache_hit_ratio",
          "Hits per lookup over the last five seconds that had traffic."},
         recent_hit_rate(report, policy)},
        {{.metric = "policy_misses_total", .help = "Those that did not hit; for a shadow, an estimate."},
         std::round(static_cast<double>(totals.lookups) - totals.hits)},
        {{.metric = "policy_in_force", .help = "1 for the policy in force, 0 for one in shadow."},
         policy == report.totals.config->cache.policy},
    };
    return {policy, std::move(figures)};
}

Item worker_item(const Report& report, std::size_t position) {
    const counters::WorkerTotals& worker = report.totals.workers[position];
    Figures figures{
        {{"packets", "packets", "worker_packets_total", "Packets that the worker dealt with."},
         worker.settled()},
        {{"cycles_per_packet"}, ratio(worker.busy_cycles, worker.settled())},
    };
    for (Figure& figure : worker_figures(report.totals, worker)) {
        // In the JSON only the sums are inside an object `cache`.
        constexpr std::string_view cache = "cache.";
        if (figure.names.json.starts_with(cache)) figure.names.json.remove_prefix(cache.size());
        figures.push_back(std::move(figure));
    }
    return {std::nullopt, std::move(figures)};
}

Item port_item(const Report& report, std::size_t position) {
    const counters::PortTotals& port = report.totals.ports[position];
    constexpr std::string_view frames = "Frames through the port.";
    constexpr std::string_view bytes = "Bytes through the port.";
    Figures figures{
        {{"link_up", "link_up", "port_up", "1 if the link is up."}, port.link_up},
        {{"rx.packets", "rx_packets", "port_packets_total{direction=rx}", frames}, port.rx.packets},
        {{"rx.bytes", "rx_bytes", "port_bytes_total{direction=rx}", bytes}, port.rx.bytes},
        {{"tx.packets", "tx_packets", "port_packets_total{direction=tx}", frames}, port.tx.packets},
        {{"tx.bytes", "tx_bytes", "port_bytes_total{direction=tx}", bytes}, port.tx.bytes},
    };
    add_rows(figures, port.losses);
    return {interface_name(*report.totals.config, port.interface), std::move(figures)};
}

Item vlan_item(const Report& report, std::size_t position) {
    const config::Config& config = *report.totals.config;
    const counters::PortTotals& vlan = report.totals.vlans[position];
    const config::Interface& interface = config.interface(vlan.interface);
    constexpr std::string_view frames = "Frames through the VLAN.";
    constexpr std::string_view bytes = "Bytes through the VLAN.";
    Figures figures{
        {{"parent", "parent"}, interface_name(config, *interface.parent)},
        {{"vlan", "vlan"}, static_cast<std::uint64_t>(*interface.vlan)},
        {{"rx.packets", "rx_packets", "vlan_packets_total{direction=rx}", frames}, vlan.rx.packets},
        {{"rx.bytes", "rx_bytes", "vlan_bytes_total{direction=rx}", bytes}, vlan.rx.bytes},
        {{"tx.packets", "tx_packets", "vlan_packets_total{direction=tx}", frames}, vlan.tx.packets},
        {{"tx.bytes", "tx_bytes", "vlan_bytes_total{direction=tx}", bytes}, vlan.tx.bytes},
    };
    return {interface.name, std::move(figures)};
}

Item rule_item(const Report& report, std::size_t position) {
    const counters::Traffic& matched = report.totals.rules[position];
    Figures figures{
        {{"packets", "packets", "rule_packets_total", "Packets that the rule matched."}, matched.packets},
        {{"bytes", "bytes", "rule_bytes_total", "Bytes that the rule matched."}, matched.bytes},
    };
    return {(*report.totals.config->rules)[position].name, std::move(figures)};
}

template <class Items>
std::vector<std::size_t> all_positions(const Items& items) {
    std::vector<std::size_t> positions(items.size());
    std::iota(positions.begin(), positions.end(), 0);
    return positions;
}

}  // namespace

Figures router_figures(const Report& report) {
    const counters::Totals& totals = report.totals;
    Figures sums = worker_figures(totals, totals.all);
    for (Figure& sum : sums) sum.names.metric = {};  // Prometheus sums the workers' series itself.
    Figures figures;
    for (const Figures& part : {packet_figures(totals), cache_figures(totals), sums, config_figures(report)})
        figures.insert(figures.end(), part.begin(), part.end());
    add_rows(figures, totals.inspect);
    if (totals.connections) add_rows(figures, *totals.connections);
    if (totals.host) add_rows(figures, *totals.host);
    if (totals.kernel) add_rows(figures, *totals.kernel);
    if (totals.sflow) add_rows(figures, *totals.sflow);
    if (report.mbufs_leaked) figures.push_back({{"mbufs_leaked"}, std::uint64_t{*report.mbufs_leaked}});
    return figures;
}

std::span<const List> lists() {
    using std::size_t;
    static constexpr auto table = std::to_array<List>({
        {"policies", "policy",
         [](const Report& report, size_t) { return all_positions(reported_policies(*report.totals.config)); },
         policy_item},
        {"workers", "worker",
         [](const Report& report, size_t) { return all_positions(report.totals.workers); }, worker_item},
        {"ports", "port", [](const Report& report, size_t) { return all_positions(report.totals.ports); },
         port_item},
        {"vlans", "vlan", [](const Report& report, size_t) { return all_positions(report.totals.vlans); },
         vlan_item},
        {"rules", "rule",
         [](const Report& report, size_t most) { return reported_rules(report.totals, most); }, rule_item},
    });
    return table;
}

std::vector<ListedCounter> listed_counters(const counters::Totals& totals) {
    std::vector<ListedCounter> listed;
    const auto add = [&](const auto& counts, const std::string& prefix = {}) {
        for (const auto& [member, names] : counts.rows()) {
            if (names.text == counters::Names::Text::listed)
                listed.push_back({prefix + std::string{names.json}, counts.*member, names.is_gauge()});
        }
    };
    add(totals.all);
    add(totals.inspect);
    add(totals.connections.value_or(counters::ConntrackTotals{}));
    add(totals.host.value_or(counters::HostCounts{}));
    add(totals.kernel.value_or(counters::KernelCounts{}));
    add(totals.sflow.value_or(counters::SflowCounts{}));
    for (const counters::PortTotals& port : totals.ports)
        add(port.losses, "ports." + interface_name(*totals.config, port.interface) + '.');
    return listed;
}

}  // namespace sluice::stats
