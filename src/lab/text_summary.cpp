#include <fmt/core.h>

#include "sluice/lab/summary.hpp"

namespace sluice::lab {
namespace {

using Cells = std::vector<std::string>;

/// A row for each result, which starts by naming its cache.
template <class Measures>
TextTable table_by_cache(const std::vector<Result>& results, const Cells& header, Measures measures) {
    TextTable table{{"policy", "store", "hash", "entries", "ways", "bytes"}, 3};
    table.header.insert(table.header.end(), header.begin(), header.end());
    for (std::size_t at = 0; at < results.size(); ++at) {
        const Result& result = results[at];
        const bool next_round =
            at > 1 && result.policy() == results[0].policy() && results[at - 1].policy() != result.policy();
        if (next_round) table.rows.emplace_back();
        const auto bound = [&](std::size_t value) {
            return result.policy() == "perfect" || value == 0 ? "-" : grouped(value);
        };
        Cells& row = table.rows.emplace_back(
            Cells{result.policy(), std::string{result.store_name()}, std::string{result.hash_name()},
                  bound(result.shape.entries), bound(result.shape.ways), bound(result.shape.bytes)});
        for (std::string& cell : measures(result)) row.push_back(std::move(cell));
    }
    return table;
}

TextTable timing_table(const std::vector<Result>& results) {
    return table_by_cache(results, {"million look-ups/s"}, [](const Result& result) {
        return Cells{fmt::format("{:.1f}", ratio(result.lookups(), seconds(result.cpu_time)) / 1e6)};
    });
}

}  // namespace

std::string describe(const ParsedTrace& trace) {
    std::string text = fmt::format("{} packets, {} of them IP, in {} flows", grouped(trace.frames),
                                   grouped(trace.packets.size()), grouped(trace.five_tuples));
    if (trace.key_kind == KeyKind::destination)
        text += fmt::format(" to {} destinations", grouped(trace.keys.size()));
    return text + fmt::format(" over {:.1f} s", seconds(trace.duration()));
}

TextTable results_table(const std::vector<Result>& results) {
    return table_by_cache(
        results, {"hit rate", "misses", "against lru", "false hits"}, [&](const Result& result) {
            const auto change = against_lru(result, results);
            return Cells{percent(result.hit_rate()), grouped(result.tally.misses),
                         change && result.policy() != "lru" ? fmt::format("{:+.1f}%", *change * 100) : "",
                         grouped(result.tally.false_hits)};
        });
}

TextTable details_table(const ParsedTrace& trace, const std::vector<Result>& results) {
    const bool waits = !results.empty() && results.front().experiment.miss_table;
    const bool switches = trace.key_kind == KeyKind::destination;
    Cells header{"cold", "capacity", "conflict", "misses/100ms",
                 "max",  "variance", "delay ns", "mirror B/look-up"};
    if (waits) header.emplace_back("coalesced");
    if (switches) header.insert(header.end(), {"switched", "set-ups/s"});
    return table_by_cache(results, header, [&](const Result& result) {
        const auto tenths = [](double value) { return fmt::format("{:.1f}", value); };
        const MissProfile& misses = result.misses;
        Cells cells{
            grouped(misses.cold),        grouped(misses.capacity),
            grouped(misses.conflict),    tenths(misses.burst_mean),
            grouped(misses.burst_max),   tenths(misses.burst_variance),
            tenths(result.mean_delay()), tenths(ratio(result.tally.mirror_bytes_read, result.lookups()))};
        if (waits) cells.push_back(grouped(result.coalesced));
        if (switches) {
            cells.push_back(percent(ratio(result.tally.switched_packets, result.lookups())));
            cells.push_back(tenths(ratio(result.tally.setups, seconds(trace.duration()))));
        }
        return cells;
    });
}

TextTable flows_table(const std::vector<FlowProfile>& profiles) {
    TextTable table{{"ended after", "packets a flow", "flows", "of flows", "of packets"}, 2};
    for (const FlowProfile& profile : profiles) {
        if (!table.rows.empty()) table.rows.emplace_back();
        const std::string idle = fmt::format("{:g} s idle", seconds(profile.idle));
        for (const LengthClass& length : profile.lengths) {
            table.rows.push_back({idle, std::string{length.name}, grouped(length.flows),
                                  percent(ratio(length.flows, profile.flows)),
                                  percent(ratio(length.packets, profile.packets))});
        }
        table.rows.push_back({idle, "any, most at once", grouped(profile.peak_concurrent), "", ""});
    }
    return table;
}

std::string text_summary(const ParsedTrace& trace, const std::vector<Result>& results,
                         const SummaryOptions& options) {
    std::string text = describe(trace) + "\n\n";
    if (trace.packets.empty()) return text + "There are no IP packets to compare caches on.\n";
    text += to_text(results_table(results));
    if (options.details) {
        text +=
            '\n' + to_text(details_table(trace, results)) + '\n' + to_text(flows_table(profile_flows(trace)));
    }
    if (options.timing) text += '\n' + to_text(timing_table(results));
    if (const Result* best = recommend(results)) {
        text += fmt::format("\nOf these, the router does best with {}, at {} hits. For its config:\n\n{}\n",
                            best->policy(), percent(best->hit_rate()), config_line(*best));
    }
    return text;
}

}  // namespace sluice::lab
