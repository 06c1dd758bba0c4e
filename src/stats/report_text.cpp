#include <fmt/core.h>

#include "sluice/stats/figures.hpp"
#include "sluice/stats/format.hpp"
#include "sluice/text/printable.hpp"

namespace sluice::stats {
namespace {

using counters::Totals;

/// A count and its share of `whole`. The name comes last, so that its length does not move the columns.
std::string count_line(std::uint64_t count, std::uint64_t whole, std::string_view name) {
    return fmt::format("  {:>15} {:>7}  {}\n", grouped(count), percent(ratio(count, whole)), printable(name));
}

std::string packets_text(const Totals& totals) {
    std::string text =
        fmt::format("Received {} packets in {:.2f} s ({} a second)\n", grouped(totals.received),
                    totals.seconds, scaled(ratio(totals.received, totals.seconds)));
    text += count_line(totals.all[packet::Fate::forward], totals.received, "forwarded");
    text += count_line(totals.all[packet::Fate::local], totals.received, "local");
    text += count_line(totals.all.dropped(), totals.received, "dropped");
    for (const packet::Fate reason : drop_reasons()) {
        if (totals.all[reason] == 0) continue;
        text += count_line(totals.all[reason], totals.received, fmt::format("  {}", name(reason)));
    }
    return text;
}

std::string cache_text(const Totals& totals) {
    const cache::Spec& spec = totals.config->cache;
    std::string text = fmt::format("Cache: {}", spec.policy);
    if (totals.cache.entries > 0) {
        text +=
            fmt::format(", {} entries, {}-way, {} bytes, {}", grouped(totals.cache.entries),
                        totals.cache.ways, grouped(totals.cache.bytes),
                        spec.verify ? grouped(totals.cache.mirror_bytes) + " more to verify" : "digest-only");
    }
    const counters::WorkerTotals& all = totals.all;
    return text + '\n' + count_line(all.hits, all.lookups(), "hits") +
           count_line(all.misses, all.lookups(), "misses") +
           count_line(all.coalesced, all.lookups(), "coalesced");
}

std::string policies_text(const Report& report) {
    const config::Config& config = *report.totals.config;
    std::string text = "Hit rate by policy\n";
    for (const std::string& policy : reported_policies(config)) {
        text += fmt::format("  {:>15} {:>7}  {}", policy,
                            percent(policy_totals(report.totals, policy).hit_rate()),
                            policy == config.cache.policy ? "in force" : "in shadow");
        if (const auto recent = report.recent_hit_rates.find(policy);
            recent != report.recent_hit_rates.end()) {
            text += fmt::format(", lately {}", percent(recent->second));
        }
        text += '\n';
    }
    return text;
}

std::string rules_text(const Totals& totals) {
    constexpr std::size_t shown = 10;
    std::string text;
    for (const std::size_t rule : busiest_rules(totals.rules, shown)) {
        text += count_line(totals.rules[rule].packets, totals.received, (*totals.config->rules)[rule].name);
    }
    return text.empty() ? text : fmt::format("Busiest rules, of {}\n{}", grouped(totals.rules.size()), text);
}

std::string interfaces_text(const char* heading, const std::vector<counters::PortTotals>& interfaces,
                            const Totals& totals) {
    std::string text = interfaces.empty() ? "" : heading;
    for (const counters::PortTotals& port : interfaces) {
        text += fmt::format(
            "  {:>15} in {:>15} out  {}{}\n", grouped(port.rx.packets), grouped(port.tx.packets),
            printable(interface_name(*totals.config, port.interface)), port.link_up ? "" : ", link down");
    }
    return text;
}

std::string connections_text(const Totals& totals) {
    if (!totals.connections) return {};
    return fmt::format("Connections: {} open of {}\n", grouped(totals.connections->open),
                       grouped(totals.connections->max));
}

std::string workers_text(const Totals& totals) {
    std::string text = "Workers\n";
    for (const counters::WorkerTotals& worker : totals.workers) {
        std::string speed = fmt::format("{:.0f} cycles a packet, {:.0f} us a miss",
                                        ratio(worker.busy_cycles, worker.settled()),
                                        1e6 * ratio(totals.miss_wait_seconds(worker), worker.answered));
        if (worker.miss_queue_depth > 0)
            speed += fmt::format(", {} waiting", grouped(worker.miss_queue_depth));
        text += count_line(worker.settled(), totals.received, speed);
    }
    return text;
}

std::string other_counters_text(const Totals& totals) {
    std::string text;
    for (const ListedCounter& counter : listed_counters(totals)) {
        if (counter.value > 0)
            text += fmt::format("  {:>15}  {}\n", grouped(counter.value), printable(counter.name));
    }
    return text.empty() ? text : "Other counters\n" + text;
}

std::string events_text(const Report& report) {
    std::string text;
    if (const ReloadRecord& reloads = report.reloads; reloads.applied + reloads.refused > 0) {
        text += fmt::format("Generation {}; reloads: {} applied, {} refused\n",
                            static_cast<std::uint64_t>(report.totals.generation), reloads.applied,
                            reloads.refused);
        if (reloads.last_refusal)
            text += fmt::format("  The last was refused: {}\n", printable(*reloads.last_refusal));
    }
    if (report.mbufs_leaked.value_or(0) > 0) {
        text += fmt::format("{} mbufs never came back to their pool, which is a bug\n", *report.mbufs_leaked);
    }
    return text;
}

}  // namespace

std::string to_text(const Report& report) {
    const Totals& totals = report.totals;
    return packets_text(totals) + cache_text(totals) + policies_text(report) + rules_text(totals) +
           interfaces_text("Ports\n", totals.ports, totals) +
           interfaces_text("VLANs\n", totals.vlans, totals) + connections_text(totals) +
           workers_text(totals) + other_counters_text(totals) + events_text(report);
}

std::string to_text(const std::vector<host::NeighborReport>& neighbors, const config::Config& config) {
    std::size_t width = std::string_view{"255.255.255.255"}.size();
    for (const auto& neighbor : neighbors) width = std::max(width, to_string(neighbor.at.address).size());
    constexpr std::string_view row = "{:<{}}  {:<17}  {:<9}  {:>6}  {}\n";
    std::string text = fmt::format(row, "ADDRESS", width, "MAC", "STATE", "AGE", "INTERFACE");
    for (const host::NeighborReport& neighbor : neighbors) {
        const bool fixed = neighbor.state == host::NeighborState::fixed;
        text += fmt::format(row, to_string(neighbor.at.address), width,
                            neighbor.mac ? to_string(*neighbor.mac) : "-", name(neighbor.state),
                            fixed ? "-" : fmt::format("{}s", neighbor.age / std::chrono::seconds{1}),
                            printable(interface_name(config, neighbor.at.interface)));
    }
    return text;
}

}  // namespace sluice::stats
