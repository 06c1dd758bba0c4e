#include "sluice/lab/simulator.hpp"

#include <algorithm>
#include <array>
#include <ctime>
#include <future>

#include "sluice/lab/miss_table.hpp"
#include "sluice/lab/oracles.hpp"
#include "sluice/trace/progress.hpp"

namespace sluice::lab {
namespace {

Time thread_cpu_time() {
    timespec now{};
    ::clock_gettime(CLOCK_THREAD_CPUTIME_ID, &now);
    return std::chrono::seconds{now.tv_sec} + Time{now.tv_nsec};
}

bool is_ipv6(const packet::FlowKey& key) {
    return key.has(packet::FlowKey::ipv6);
}

}  // namespace

Simulator::Simulator(ParsedTrace trace, unsigned threads)
    : trace_(std::move(trace)), reuse_(find_reuse(trace_)), threads_(threads) {}

std::vector<Result> Simulator::run(Sweep sweep, const std::string& activity) {
    const bool has_ipv6 = std::any_of(trace_.keys.begin(), trace_.keys.end(), is_ipv6);
    sweep.base.design.widest_key = has_ipv6 ? packet::Family::ipv6 : packet::Family::ipv4;
    sweep.base.design.label_switching = trace_.key_kind == KeyKind::destination;
    const std::vector<Experiment> experiments = sweep.experiments();
    for (const KeyHash hash : sweep.hashes) prepare(hash);

    std::vector<Result> results(experiments.size());
    std::atomic<std::size_t> taken = 0;
    std::atomic<std::uint64_t> lookups_done = 0;
    const auto work = [&] {
        for (std::size_t at = taken++; at < results.size(); at = taken++)
            results[at] = run_one(experiments[at], lookups_done);
    };
    std::vector<std::future<void>> workers(std::min<std::size_t>(threads_, results.size()));
    for (auto& worker : workers) worker = std::async(std::launch::async, work);

    trace::Progress progress{activity, "look-ups"};
    for (auto& worker : workers) {
        while (worker.wait_for(std::chrono::milliseconds{100}) != std::future_status::ready) {
            progress.update(lookups_done, ratio(lookups_done.load(), results.size() * trace_.packets.size()));
        }
        worker.get();
    }
    return results;
}

void Simulator::prepare(KeyHash hash) {
    if (hashed_keys_.contains(hash)) return;
    const std::vector<packet::FlowHash> hashes = hash_keys(hash, trace_.keys);
    std::vector<HashedKey>& hashed = hashed_keys_[hash];
    hashed.reserve(hashes.size());
    for (std::size_t key = 0; key < hashes.size(); ++key)
        hashed.push_back({hashes[key], is_ipv6(trace_.keys[key])});
}

Result Simulator::run_one(const Experiment& experiment, std::atomic<std::uint64_t>& lookups_done) const {
    constexpr std::size_t batch = 512;  // Stays in the first-level cache, beside the model.
    const Time start = thread_cpu_time();
    Result result{.experiment = experiment, .shape = geometry_of(experiment.design)};
    const auto model = make_simulated_cache(experiment.design, trace_, reuse_);
    MissTable miss_table{*model, trace_.keys.size()};
    MissProfiler profiler{trace_, reuse_, result.shape.entries};
    const std::vector<HashedKey>& keys = hashed_keys_.at(experiment.hash);

    std::array<cache::Lookup, batch> lookups;
    std::array<cache::Outcome, batch> outcomes{};
    for (std::size_t first = 0; first < trace_.packets.size(); first += batch) {
        const std::size_t count = std::min(batch, trace_.packets.size() - first);
        std::transform(&trace_.packets[first], &trace_.packets[first] + count, lookups.begin(),
                       [&](const TracePacket& packet) {
                           const HashedKey key = keys[packet.key];
                           return cache::Lookup{{.time = packet.time,
                                                 .hash = key.hash,
                                                 .ip_length = packet.ip_length,
                                                 .tcp_flags = packet.tcp_flags,
                                                 .ipv6 = key.ipv6},
                                                cache::FlowId{packet.key}};
                       });
        if (experiment.miss_table) {
            miss_table.run({lookups.data(), count}, outcomes.data());
        } else {
            model->run({lookups.data(), count}, outcomes.data());
        }
        profiler.add({outcomes.data(), count});
        lookups_done.fetch_add(count, std::memory_order_relaxed);
    }
    result.tally = model->tally();
    result.coalesced = miss_table.coalesced();
    result.tally.misses -= result.coalesced;
    result.misses = std::move(profiler).finish();
    result.cpu_time = thread_cpu_time() - start;
    return result;
}

}  // namespace sluice::lab
