// The lab's CSV and JSON.

#include <nlohmann/json.hpp>

#include "sluice/lab/sizing.hpp"
#include "sluice/lab/summary.hpp"

namespace sluice::lab {
namespace {

using Json = nlohmann::ordered_json;

/// One level deep, so that it is also a row of CSV.
Json measures_of(const Result& result, const ParsedTrace& trace, const SummaryOptions& options) {
    Json row;
    row["policy"] = result.policy();
    row["store"] = result.store_name();
    row["hash"] = result.hash_name();
    row["entries"] = result.shape.entries;
    row["ways"] = result.shape.ways;
    row["bytes"] = result.shape.bytes;
    row["hits"] = result.tally.hits;
    row["misses"] = result.tally.misses;
    row["false_hits"] = result.tally.false_hits;
    row["coalesced"] = result.coalesced;
    row["hit_rate"] = result.hit_rate();
    row["miss_rate"] = result.miss_rate();
    row["cold_misses"] = result.misses.cold;
    row["capacity_misses"] = result.misses.capacity;
    row["conflict_misses"] = result.misses.conflict;
    row["burst_mean"] = result.misses.burst_mean;
    row["burst_max"] = result.misses.burst_max;
    row["burst_variance"] = result.misses.burst_variance;
    row["mean_delay_ns"] = result.mean_delay();
    row["trades"] = result.tally.trades;
    row["mirror_bytes"] = result.shape.mirror_bytes;
    row["mirror_bytes_per_lookup"] = ratio(result.tally.mirror_bytes_read, result.lookups());
    if (trace.key_kind == KeyKind::destination) {
        row["switched_share"] = ratio(result.tally.switched_packets, result.lookups());
        row["setups_per_second"] = ratio(result.tally.setups, seconds(trace.duration()));
    }
    if (options.timing) row["lookups_per_second"] = ratio(result.lookups(), seconds(result.cpu_time));
    return row;
}

Json flows_of(const FlowProfile& profile) {
    Json flows;
    flows["idle_seconds"] = seconds(profile.idle);
    flows["flows"] = profile.flows;
    for (const LengthClass& length : profile.lengths) {
        flows["lengths"].push_back({{"packets", length.name},
                                    {"share_of_flows", ratio(length.flows, profile.flows)},
                                    {"share_of_packets", ratio(length.packets, profile.packets)}});
    }
    flows["peak_concurrent"] = profile.peak_concurrent;
    flows["concurrent"] = profile.concurrent;
    return flows;
}

Json trace_json(const ParsedTrace& trace) {
    Json facts;
    facts["packets"] = trace.frames;
    facts["ip_packets"] = trace.packets.size();
    facts["flows"] = trace.five_tuples;
    facts["key"] = trace.key_kind == KeyKind::flow ? "flow" : "dst";
    facts["keys"] = trace.keys.size();
    facts["seconds"] = seconds(trace.duration());
    facts["step_seconds"] = seconds(Timeline{trace.duration()}.step);
    for (const FlowProfile& profile : profile_flows(trace))
        facts["flow_profiles"].push_back(flows_of(profile));
    return facts;
}

}  // namespace

/// Every text in it is one of our own names, so nothing needs quoting.
std::string csv_summary(const ParsedTrace& trace, const std::vector<Result>& results,
                        const SummaryOptions& options) {
    std::string header;
    std::string rows;
    for (const Result& result : results) {
        header.clear();
        const Json measures = measures_of(result, trace, options);
        for (const auto& field : measures.items()) {
            header += field.key() + ',';
            rows +=
                (field.value().is_string() ? field.value().get<std::string>() : field.value().dump()) + ',';
        }
        header.back() = rows.back() = '\n';
    }
    return header + rows;
}

std::string json_summary(const ParsedTrace& trace, const std::vector<Result>& results,
                         const SummaryOptions& options) {
    const Timeline timeline{trace.duration()};
    Json summary{{"trace", trace_json(trace)}, {"results", Json::array()}, {"recommendation", nullptr}};
    for (const Result& result : results) {
        Json row = measures_of(result, trace, options);
        row["misses_per_second"] = timeline.per_second(result.misses.over_time);
        summary["results"].push_back(std::move(row));
    }
    if (const Result* best = recommend(results)) {
        summary["recommendation"] = {
            {"policy", best->policy()}, {"hit_rate", best->hit_rate()}, {"config", config_line(*best)}};
    }
    return summary.dump() + '\n';
}

std::string json_summary(const Sizing& sizing) {
    Json summary;
    summary["ways"] = sizing.budget.ways;
    summary["error"] = sizing.budget.error;
    summary["result_bits"] = sizing.budget.result_bits;
    summary["digest_bits"] = sizing.digest_bits;
    summary["sets"] = sizing.sets;
    summary["entries"] = sizing.stores.front().entries;
    summary["bloom_probes"] = sizing.bloom_probes;
    summary["way_logic_bits"] = {{"digest", sizing.digest_logic_bits},
                                 {"exact-ipv4", sizing.exact_logic_bits}};
    for (const SizedStore& store : sizing.stores) {
        summary["stores"][std::string{store.name}] = {
            {"entries", store.entries}, {"bytes", store.bytes}, {"error", store.error}};
    }
    return summary.dump(2) + '\n';
}

}  // namespace sluice::lab
