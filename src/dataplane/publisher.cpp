#include "sluice/dataplane/publisher.hpp"

#include <algorithm>
#include <utility>

#include "sluice/dataplane/clock.hpp"

namespace sluice::dataplane {
namespace {

template <class Serial>
Serial following(Serial serial) {
    return Serial{static_cast<std::uint64_t>(serial) + 1};
}

bool same_names(const std::vector<config::Rule>& some, const std::vector<config::Rule>& others) {
    return &some == &others || std::ranges::equal(some, others, {}, &config::Rule::name, &config::Rule::name);
}

}  // namespace

void Publisher::set_config(const config::Config& config, std::shared_ptr<const classify::Tables> tables) {
    const std::lock_guard lock{mutex_};
    Snapshot next = current_ ? *current_ : Snapshot{};
    next.generation = following(next.generation);
    next.config = std::make_shared<const config::Config>(config);
    next.tables = down_.empty() ? std::move(tables) : tables->with_links_down(down_);
    next.workers.resize(counters_.size());
    const bool keep_counters = current_ && same_names(current_->tables->rules(), next.tables->rules());
    for (WorkerState& worker : next.workers) {
        if (!keep_counters) worker.rules = std::make_shared<RuleCounters>(next.tables->rules().size() + 1);
        if (worker.inspector && worker.inspector->suits(*next.tables, config.inspect)) continue;
        worker.inspector =
            std::make_shared<classify::Inspector>(*next.tables, config.inspect, worker.inspector.get());
    }
    renew_caches(next);
    renew_adjacencies(next);
    put_in_force(std::move(next));
}

void Publisher::set_neighbors(std::vector<LearntNeighbor> neighbors) {
    const std::lock_guard lock{mutex_};
    learnt_ = std::move(neighbors);
    Snapshot next = *current_;
    renew_adjacencies(next);
    put_in_force(std::move(next));
}

void Publisher::set_links_down(std::vector<packet::InterfaceId> down) {
    const std::lock_guard lock{mutex_};
    if (down == down_) return;
    Snapshot next = *current_;
    next.tables = next.tables->with_links_down(down);
    renew_caches(next);
    put_in_force(std::move(next));
    down_ = std::move(down);
}

void Publisher::renew_caches(Snapshot& next) const {
    next.epoch = following(next.epoch);
    const auto shadowing = dry_run_ ? cache::Shadowing::complete : cache::Shadowing::sampled;
    for (WorkerState& worker : next.workers)
        worker.cache = cache::make_flow_cache(next.config->cache, shadowing);
}

void Publisher::renew_adjacencies(Snapshot& next) const {
    next.adjacencies = std::make_shared<Adjacencies>(links_, next.tables->next_hops(), next.config->neighbors,
                                                     learnt_, dry_run_);
}

void Publisher::put_in_force(Snapshot next) {
    ++next.serial;
    const auto old = std::exchange(current_, std::make_shared<const Snapshot>(std::move(next)));
    rcu_.publish(*current_);
    if (!old) return;
    WorkerTotals all;
    for (const WorkerTotals& worker : read_workers()) all += worker;
    ledger_.carry_over(*old, *current_, all);
}

std::shared_ptr<const Snapshot> Publisher::current() const {
    const std::lock_guard lock{mutex_};
    return current_;
}

std::vector<WorkerTotals> Publisher::read_workers() const {
    std::vector<WorkerTotals> workers;
    for (const auto& counters : counters_) {
        WorkerTotals& totals = workers.emplace_back(WorkerTotals{
            .hits = counters->hits.get(),
            .misses = counters->misses.get(),
            .coalesced = counters->coalesced.get(),
            .busy_cycles = counters->busy_cycles.get(),
            .miss_queue_depth = counters->miss_queue_depth.get(),
            .answered = counters->answered.get(),
            .miss_wait_seconds = to_seconds(counters->wait_cycles.get()).count(),
        });
        std::ranges::transform(counters->fates, totals.fates.begin(), &Counter::get);
    }
    return workers;
}

void Publisher::report(Totals& totals) const {
    const std::lock_guard lock{mutex_};
    totals.generation = current_->generation;
    totals.config = current_->config;
    totals.cache = cache::geometry(current_->config->cache);
    totals.workers = read_workers();
    for (const WorkerTotals& worker : totals.workers) totals.all += worker;
    totals.rules = ledger_.rules(*current_);
    totals.policies = ledger_.policies(*current_, totals.all);
    for (const WorkerState& worker : current_->workers) {
        const classify::InspectCounts counts = worker.inspector->counts();
        totals.inspect.flows += counts.flows;
        totals.inspect.bytes += counts.bytes;
        totals.inspect.matches += counts.matches;
        totals.inspect.table_full += counts.full;
    }
}

}  // namespace sluice::dataplane
