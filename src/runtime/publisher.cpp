#include "sluice/runtime/publisher.hpp"

#include <algorithm>
#include <utility>

#include <fmt/core.h>
#include <spdlog/spdlog.h>

#include "sluice/classify/rule_set.hpp"
#include "sluice/classify/steering.hpp"
#include "sluice/eal/clock.hpp"

namespace sluice::runtime {
namespace {

template <class Serial>
Serial following(Serial serial) {
    return Serial{static_cast<std::uint64_t>(serial) + 1};
}

bool same_names(const std::vector<config::Rule>& some, const std::vector<config::Rule>& others) {
    return &some == &others || std::ranges::equal(some, others, {}, &config::Rule::name, &config::Rule::name);
}

/// The tables, adapted to the snapshot's links and gateways.
std::shared_ptr<const classify::Tables> on_links(const classify::Tables& tables,
                                                 const snapshot::Snapshot& next) {
    const port::Links& links = *next.links;
    std::vector<std::vector<packet::MacAddress>> macs;
    for (const packet::InterfaceId id : links.ids()) macs.push_back({links[id].mac, links[id].initial_mac});
    return tables.with_outages(next.outages())->with_macs(std::move(macs));
}

void find_captured_rules(snapshot::Snapshot& next) {
    const std::vector<config::Rule>& rules = next.tables->rules();
    for (auto& [capture, rule] : next.captures) {
        const auto found =
            capture->rule ? std::ranges::find(rules, *capture->rule, &config::Rule::name) : rules.end();
        rule = found != rules.end() ? std::optional{static_cast<classify::RuleId>(found - rules.begin() + 1)}
                                    : std::nullopt;
    }
}

/// A dynamic set whose `max` changes gets a new table. This gives each such table the entries of the old one,
/// and with `replace` no others.
void move_set_entries(const classify::Tables& old, const classify::Tables& next, bool replace) {
    const rules::Time now = eal::time_now();
    for (const auto& [name, set] : next.rule_set().dynamic_sets) {
        const auto before = old.rule_set().dynamic_sets.find(name);
        rules::DynamicSet& target = *set.entries;
        if (before == old.rule_set().dynamic_sets.end() || before->second.entries == set.entries) continue;
        if (replace) target.clear();
        std::size_t lost = 0;
        const auto copy = [&](const packet::Prefix& prefix, rules::Time expiry) {
            lost += target.add(prefix, expiry, now, rules::DynamicSet::IfPresent::extend) ? 0 : 1;
        };
        // This also runs after publish(), when nothing may throw. std::ref spares std::function an
        // allocation.
        before->second.entries->for_each(now, std::ref(copy));
        if (lost != 0 && !replace)
            spdlog::warn("the set {} has lost {} entries, which do not fit its new 'max'", quote(name), lost);
    }
}

}  // namespace

void Publisher::set_config(const config::Config& config, const classify::Tables& tables) {
    const std::lock_guard lock{mutex_};
    snapshot::Snapshot next = current_ ? *current_ : snapshot::Snapshot{};
    next.generation = following(next.generation);
    next.config = std::make_shared<const config::Config>(config);
    port::Links links{config, ports_, link_states_, next.links.get()};
    links.set_taps(taps_);
    next.links = std::make_shared<const port::Links>(std::move(links));
    next.tables = on_links(tables, next);
    next.gso_filters = std::make_shared<const std::vector<port::GsoFilter>>(port::gso_filters(config));
    find_captured_rules(next);
    next.workers.resize(counters_.size());
    if (!config.conntrack.enabled) {
        next.connections.reset();
    } else if (!next.connections) {
        // The two threads after the workers track what Linux sends, and adopt its connections.
        next.connections = std::make_shared<conntrack::Table>(config.conntrack.max,
                                                              next.workers.size() + (config.kernel ? 2 : 0));
    }
    const bool was_counting = current_ && current_->connections && current_->config->conntrack.counters;
    if (next.connections && config.conntrack.counters && !was_counting) next.connections->start_counting();
    if (!config.sflow) {
        next.sflow_samples.reset();
    } else if (!next.sflow_samples || next.sflow_samples->rate != config.sflow->rate) {
        next.sflow_samples = std::make_shared<capture::SampleQueue>(config.sflow->rate, false);
    }
    if (tables.rule_set().counts_connections) next.connections->start_host_counts();
    const bool keep_counters = current_ && same_names(current_->tables->rules(), next.tables->rules());
    for (snapshot::WorkerState& worker : next.workers) {
        if (!keep_counters)
            worker.rules = std::make_shared<counters::RuleCounters>(next.tables->rules().size() + 1);
        if (worker.inspector && worker.inspector->is_compatible(*next.tables, config.inspect)) continue;
        worker.inspector =
            std::make_shared<classify::Inspector>(*next.tables, config.inspect, worker.inspector.get());
    }
    renew_caches(next);
    renew_adjacencies(next);
    const std::shared_ptr<const classify::Tables> old = current_ ? current_->tables : next.tables;
    move_set_entries(*old, tables, true);
    publish(std::move(next));
    move_set_entries(*old, tables, false);  // Rules may have added some before the workers moved on.
}

void Publisher::between_changes(const std::function<void(const snapshot::Snapshot&)>& act) const {
    const std::lock_guard lock{mutex_};
    act(*current_);
}

void Publisher::set_neighbors(std::vector<snapshot::LearnedNeighbor> neighbors) {
    const std::lock_guard lock{mutex_};
    replace_neighbors(std::move(neighbors));
}

bool Publisher::try_set_neighbors(std::vector<snapshot::LearnedNeighbor> neighbors) {
    const std::unique_lock lock{mutex_, std::try_to_lock};
    if (lock) replace_neighbors(std::move(neighbors));
    return lock.owns_lock();
}

void Publisher::replace_neighbors(std::vector<snapshot::LearnedNeighbor> neighbors) {
    learned_ = std::move(neighbors);
    snapshot::Snapshot next = *current_;
    renew_adjacencies(next);
    publish(std::move(next));
}

bool Publisher::try_set_link_states(std::span<const port::LinkState> states) {
    const std::unique_lock lock{mutex_, std::try_to_lock};
    if (!lock) return false;
    link_states_.assign(states.begin(), states.end());
    set_links({*current_->config, ports_, states, current_->links.get()});
    return true;
}

bool Publisher::try_set_silent_gateways(std::vector<config::OnLink> gateways) {
    const std::unique_lock lock{mutex_, std::try_to_lock};
    if (!lock) return false;
    snapshot::Snapshot next = *current_;
    next.silent_gateways = std::move(gateways);
    next.tables = on_links(*next.tables, next);
    renew_caches(next);
    publish(std::move(next));
    return true;
}

void Publisher::set_tap_states(std::vector<port::TapState> states) {
    const std::lock_guard lock{mutex_};
    taps_ = std::move(states);
    set_links(*current_->links);
}

void Publisher::set_fib(std::shared_ptr<const route::Fib> fib, Verdicts verdicts) {
    const std::lock_guard lock{mutex_};
    snapshot::Snapshot next = *current_;
    next.tables = on_links(*next.tables->with_fib(std::move(fib)), next);
    // A next hop that was left out may have found room.
    if (verdicts == Verdicts::change || current_->tables->hops_left_out() != 0) renew_caches(next);
    renew_adjacencies(next);
    publish(std::move(next));
}

void Publisher::note_route_changes(const route::Changes& changes) {
    auto shared = std::make_shared<const route::Changes>(changes);
    const std::lock_guard lock{mutex_};
    snapshot::Snapshot next = *current_;
    next.revision = following(next.revision);
    // With `fails_rpf`, a verdict also depends on the route to the flow's source.
    if (next.tables->rule_set().checks_rpf)
        shared = std::make_shared<const route::Changes>(route::Changes::all());
    next.route_changes = std::move(shared);
    publish(std::move(next));
}

void Publisher::set_capturing(const std::shared_ptr<capture::Capture>& capture, bool is_running) {
    const std::lock_guard lock{mutex_};
    snapshot::Snapshot next = *current_;
    std::erase_if(next.captures,
                  [&](const snapshot::ActiveCapture& each) { return each.capture == capture; });
    if (is_running) next.captures.push_back({capture});
    find_captured_rules(next);
    publish(std::move(next));
}

void Publisher::set_sampling(const std::shared_ptr<capture::SampleQueue>& queue, bool is_running) {
    const std::lock_guard lock{mutex_};
    snapshot::Snapshot next = *current_;
    std::erase(next.talker_samples, queue);
    if (is_running) next.talker_samples.push_back(queue);
    if (const std::size_t count = next.talker_samples.size(); count == capture::SampleQueue::most_at_once)
        throw InputError(
            fmt::format("{} clients are watching the talkers already; end one first", count - 1));
    publish(std::move(next));
}

void Publisher::set_links(port::Links links) {
    links.set_taps(taps_);
    if (links == *current_->links) return;
    snapshot::Snapshot next = *current_;
    next.links = std::make_shared<const port::Links>(std::move(links));
    next.tables = on_links(*next.tables, next);
    renew_caches(next);
    renew_adjacencies(next);
    publish(std::move(next));
}

void Publisher::renew_caches(snapshot::Snapshot& next) const {
    next.epoch = following(next.epoch);
    next.revision = following(next.revision);
    next.route_changes.reset();
    for (snapshot::WorkerState& worker : next.workers)
        worker.cache = cache::make_flow_cache(next.config->cache, shadowing_);
}

void Publisher::renew_adjacencies(snapshot::Snapshot& next) const {
    next.adjacencies = std::make_shared<snapshot::Adjacencies>(
        *next.links, next.tables->next_hops(), next.config->neighbors, learned_, placeholder_mac_);
}

void Publisher::publish(snapshot::Snapshot next) {
    retired_.catch_up();
    ++next.serial;
    // A connection through a port forward goes on after its uplink's routes or its `dnat` entry have gone,
    // and its replies must still be steered. So these two flags are never cleared.
    next.has_had_uplinks |= next.tables->fib().has_several_uplinks();
    next.has_had_dnat |= !next.config->dnat.rules.empty();
    next.steers =
        next.connections && (has_via_rules(*next.tables) || (next.has_had_uplinks && next.has_had_dnat));
    auto old = std::exchange(current_, std::make_shared<const snapshot::Snapshot>(std::move(next)));
    // Nothing from here on may throw, since callers take an exception to mean that nothing changed.
    rcu_.publish(*current_);
    {
        const std::lock_guard lock{in_force_mutex_};
        in_force_ = current_;  // `old` keeps the earlier snapshot from being freed under this lock.
    }
    if (!old) return;
    counters::WorkerTotals all;
    for (const auto& worker : counters_) all += read(*worker);
    retired_.retire({std::move(old), current_, all});
}

std::shared_ptr<const snapshot::Snapshot> Publisher::current() const {
    const std::lock_guard lock{in_force_mutex_};
    return in_force_;
}

void Publisher::report(counters::Totals& totals) const {
    const std::lock_guard lock{mutex_};
    totals.generation = current_->generation;
    totals.config = current_->config;
    totals.cache = cache::geometry(current_->config->cache);
    for (const auto& worker : counters_) totals.all += totals.workers.emplace_back(read(*worker));
    retired_.catch_up();
    if (current_->connections) totals.connections = current_->connections->counts();
    totals.rules = retired_.rules(*current_);
    totals.policies = retired_.policies(*current_, totals.all);
    for (const snapshot::WorkerState& worker : current_->workers)
        add_counts(totals.inspect, worker.inspector->counts());
}

}  // namespace sluice::runtime
