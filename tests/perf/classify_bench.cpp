// The slow path: Tables::classify() on distinct flows, in batches.

#include <benchmark/benchmark.h>

#include "sluice/classify/tables.hpp"
#include "sluice/config/loader.hpp"
#include "sluice/trace/traffic_generator.hpp"
#include "support/eal.hpp"
#include "support/random_config.hpp"

namespace sluice::test {
namespace {

constexpr std::size_t classified_flows = 16384;

void classify_in_batches(benchmark::State& state, const config::Config& config,
                         std::span<const packet::Summary> flows, std::size_t batch) {
    const auto tables = classify::Tables::build(config, eal().table_heap());
    std::array<classify::Verdict, cache::max_burst> verdicts;
    std::size_t next = 0;
    while (state.KeepRunningBatch(static_cast<std::int64_t>(batch))) {
        tables->classify(flows.subspan(next, batch), verdicts.data());
        benchmark::DoNotOptimize(verdicts);
        next = (next + batch) % flows.size();
    }
}

/// The rules and flows of `sluice gen --all-miss`.
struct GeneratedLoad {
    GeneratedLoad(std::size_t rule_count, const std::string& first_rules) : flows(classified_flows) {
        trace::TrafficOptions options;
        options.rule_count = rule_count;
        trace::TrafficGenerator generator(trace::traffic_preset("all-miss"), options);
        std::string rules;
        for (const trace::SyntheticRule& rule : generator.rules()) rules += to_classbench(rule) + '\n';
        for (packet::Summary& flow : flows) flow.key = generator.next().key;
        config = config::parse_config(
            "interfaces: [{name: out, device: net_null0, addresses: [198.18.1.1/24]}]\n"
            "routes: [{prefix: 0.0.0.0/0, via: 198.18.1.2}]\n"
            "rules: [" +
                first_rules + "{file: rules}]\n",
            {{"rules", rules}});
    }

    std::vector<packet::Summary> flows;
    config::Config config;
};

void classify_rules(benchmark::State& state) {
    const GeneratedLoad load(state.range(0), "");
    classify_in_batches(state, load.config, load.flows, state.range(1));
}
BENCHMARK(classify_rules)
    ->ArgNames({"rules", "batch"})
    ->ArgsProduct({{100, 10'000}, {2, 16, 64}})
    ->Iterations(1 << 22);

/// What payload rules add to a miss of a flow that they do not concern. A hit never meets them.
void classify_past_patterns(benchmark::State& state) {
    std::string rules;
    for (int i = 0; i < state.range(0); ++i)
        rules += "{proto: tcp, dport: 8099, payload: word" + std::to_string(i) + "x},";
    const GeneratedLoad load(100, rules);
    classify_in_batches(state, load.config, load.flows, cache::max_burst);
}
BENCHMARK(classify_past_patterns)->ArgName("patterns")->Arg(0)->Arg(1000)->Iterations(1 << 22);

/// A reload that changes neither rules nor routes. With `reread`, the rules have to be compared.
void rebuild_unchanged(benchmark::State& state) {
    GeneratedLoad load(10'000, "");
    const auto first = classify::Tables::build(load.config, eal().table_heap());
    if (state.range(0) != 0)
        load.config.rules = std::make_shared<std::vector<config::Rule>>(*load.config.rules);
    while (state.KeepRunning())
        benchmark::DoNotOptimize(classify::Tables::build(load.config, eal().table_heap(), first.get()));
}
BENCHMARK(rebuild_unchanged)->ArgName("reread")->Arg(0)->Arg(1)->Iterations(200);

/// IPv4 and IPv6 routes, with equal-cost paths and no rules.
void classify_routes(benchmark::State& state) {
    RandomConfig random(1, {.rules = 0, .routes = static_cast<unsigned>(state.range(0))});
    std::vector<packet::Summary> flows(classified_flows);
    for (packet::Summary& flow : flows) flow.key = random.key();
    classify_in_batches(state, random.config(), flows, cache::max_burst);
}
BENCHMARK(classify_routes)->ArgName("routes")->Arg(10)->Arg(1000)->Arg(20'000)->Iterations(1 << 22);

}  // namespace
}  // namespace sluice::test
