// The cost of a look-up under each policy, with misses cached as they come, on the router's own code.

#include <benchmark/benchmark.h>

#include "sluice/cache/design.hpp"
#include "sluice/trace/traffic_generator.hpp"

namespace sluice::cache {
namespace {

constexpr std::size_t bench_burst = 32;

struct Workload {
    std::string_view preset;
    double ipv6_share = 0;
    /// Flows that are open at once, as a share of the preset's: this sets the hit rate.
    double crowd = 1;
};

/// The look-ups of a run are these, over and over.
std::vector<packet::Summary> bench_packets(const Workload& workload) {
    trace::TrafficPreset preset = trace::traffic_preset(workload.preset);
    for (trace::FlowClass& kind : preset.classes) kind.active = std::max(1.0, kind.active * workload.crowd);
    trace::TrafficGenerator generator{preset, {.ipv6_share = workload.ipv6_share}};
    std::vector<packet::Summary> packets(1 << 16);
    for (packet::Summary& summary : packets) {
        const trace::SyntheticPacket made = generator.next();
        summary = {made.key, packet::crc32c(made.key), made.frame_length, made.tcp_flags};
    }
    return packets;
}

void look_up_bursts(benchmark::State& state, const Spec& spec, const Workload& workload) {
    const std::vector<packet::Summary> packets = bench_packets(workload);
    const auto cache = make_flow_cache(spec);
    std::array<Result, max_burst> results{};
    std::array<packet::Summary, 2 * bench_burst> missed;
    std::size_t waiting = 0;
    std::size_t misses = 0;
    std::size_t at = 0;
    Time now{};
    while (state.KeepRunningBatch(bench_burst)) {
        const std::span burst{&packets[at], bench_burst};
        at = (at + bench_burst) % packets.size();
        now += std::chrono::microseconds{2};
        for (BurstMask left = cache->find(burst, now, results.data()); left != 0; left &= left - 1)
            missed[waiting++] = burst[std::countr_zero(left)];
        // As in a worker, misses gather over several bursts.
        if (waiting < bench_burst / 2) continue;
        cache->fill({missed.data(), waiting}, now, results.data());
        misses += std::exchange(waiting, 0);
    }
    state.counters["hit_rate"] = 1 - static_cast<double>(misses) / state.iterations();
}

[[maybe_unused]] const bool cache_cases = [] {
    const auto add = [](const std::string& name, Spec spec, const Workload& workload) {
        spec.entries = 2048;
        benchmark::RegisterBenchmark(("cache/" + name).c_str(), look_up_bursts, spec, workload);
    };
    const Workload usual{.preset = "core", .crowd = 0.1};
    for (const std::string_view policy : policy_names())
        add(std::string{policy}, {.policy = std::string{policy}}, usual);
    add("adaptive/digest_only", {.verify = false}, usual);
    add("adaptive/three_shadows", {.compare = {"lru", "sp", "hpc"}}, usual);
    add("adaptive/ipv6", {}, {.preset = "core", .ipv6_share = 1, .crowd = 0.1});
    add("adaptive/all_hit", {}, {.preset = "game"});
    add("adaptive/all_miss", {}, {.preset = "all-miss"});
    add("lru/all_hit", {.policy = "lru"}, {.preset = "game"});
    add("lru/all_miss", {.policy = "lru"}, {.preset = "all-miss"});
    return true;
}();

}  // namespace
}  // namespace sluice::cache
