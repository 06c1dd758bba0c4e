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
void classify_rules(benchmark::State& state) {
    trace::TrafficOptions options;
    options.rule_count = state.range(0);
    trace::TrafficGenerator generator(trace::traffic_preset("all-miss"), options);
    std::string rules;
    for (const trace::SyntheticRule& rule : generator.rules()) rules += to_classbench(rule) + '\n';
    std::vector<packet::Summary> flows(classified_flows);
    for (packet::Summary& flow : flows) flow.key = generator.next().key;
    const config::Config config = config::parse_config(
        "interfaces: [{name: out, device: net_null0, addresses: [198.18.1.1/24]}]\n"
        "routes: [{prefix: 0.0.0.0/0, via: 198.18.1.2}]\n"
        "rules: [{file: rules}]\n",
        {{"rules", rules}});
    classify_in_batches(state, config, flows, state.range(1));
}
BENCHMARK(classify_rules)
    ->ArgNames({"rules", "batch"})
    ->ArgsProduct({{100, 10'000}, {2, 16, 64}})
    ->Iterations(1 << 22);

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
