#include "sluice/control/reloader.hpp"

#include <set>
#include <type_traits>
#include <utility>

#include <fmt/ranges.h>
#include <malloc.h>
#include <pthread.h>
#include <spdlog/spdlog.h>

#include "sluice/classify/open_ports.hpp"
#include "sluice/control/config_diff.hpp"
#include "sluice/runtime/dataplane.hpp"
#include "sluice/stats/stats_file.hpp"

namespace sluice::control {
namespace {

/// The warnings that apply to `config` and did not apply to `old`.
std::vector<std::string> new_warnings(const config::Config& old, const config::Config& config) {
    std::vector<std::string> warnings;
    const std::set<std::string_view> known{old.notices.begin(), old.notices.end()};
    for (const std::string& notice : config.notices) {
        if (!known.contains(notice)) warnings.push_back(notice);
    }
    if (config.cache.verify || config.cache == old.cache) return warnings;
    if (const double rate = cache::geometry(config.cache).false_hit_rate; rate > 0) {
        warnings.push_back(fmt::format(
            "the cache is digest-only: the expected false-hit rate is {:.2g}, so about one new flow in "
            "{:.0f} gets another's verdict",
            rate, 1 / rate));
    }
    return warnings;
}

void refuse_restart(ConfigDiff& change, std::span<const config::Interface> as_opened,
                    const config::Config& next) {
    for (std::size_t id = 0; id < as_opened.size(); ++id) {
        const config::Interface& port = next.interfaces[id];
        if (!port.device || port.mtu <= as_opened[id].mtu) continue;
        change.needs_restart.push_back(
            fmt::format("interfaces.{}.mtu: {} is above the {} that the port was opened for",
                        printable(port.name), port.mtu, as_opened[id].mtu));
    }
    if (change.needs_restart.empty()) return;
    throw InputError({next.path},
                     fmt::format("this needs a restart: {}", fmt::join(change.needs_restart, "; ")));
}

std::string list_of(const std::vector<std::string>& changes, std::string_view if_none) {
    return changes.empty() ? std::string{if_none} : fmt::to_string(fmt::join(changes, "\n  "));
}

}  // namespace

struct Reloader::Plan {
    Built built;
    std::vector<std::string> changes;
    std::vector<std::string> warnings;
    counters::Generation generation{};
    Clock::time_point began = Clock::now();
    std::chrono::duration<double, std::milli> took{};
};

template <class Step>
void Reloader::retry_on_bad_alloc(Step step) {
    for (;;) {
        try {
            step();
            return;
        } catch (const std::bad_alloc&) {
            std::unique_lock lock{mutex_};
            if (wakeup_.wait_for(lock, std::chrono::milliseconds{5}, [this] { return closed_; })) return;
        }
    }
}

Reloader::Source::Source(const std::filesystem::path& path) : loader(path) {
    config = load();
    for (const std::string& warning : new_warnings({}, config)) spdlog::warn("{}", warning);
}

config::Config Reloader::Source::load() {
    watch.begin_reading();
    try {
        config::Config loaded = loader.load(config.interfaces);
        watch.end_reading(loader.files());
        return loaded;
    } catch (...) {
        watch.end_reading(loader.files());
        throw;
    }
}

Reloader::Reloader(Source source, runtime::Dataplane& dataplane, eal::Heap heap, bool watch)
    : source_(std::move(source)),
      as_opened_(source_.config.interfaces),
      dataplane_(dataplane),
      tables_(dataplane.snapshot()->tables),
      heap_(heap),
      watch_(watch),
      thread_([this] { run(); }) {}

Reloader::~Reloader() {
    close();
    thread_.join();
}

void Reloader::request(Done done) {
    const std::lock_guard lock{mutex_};
    if (done) waiting_.push_back(std::move(done));
    requested_ = true;
    wakeup_.notify_one();
}

void Reloader::request_trial(std::chrono::milliseconds time, Done done) {
    enqueue({[this, time] { return reload(time); }, std::move(done)});
}

void Reloader::confirm(Done done) {
    enqueue({[this] { return end_trial(); }, std::move(done)});
}

void Reloader::dry_run(Done done) {
    enqueue({[this] { return describe_reload(); }, std::move(done)});
}

void Reloader::enqueue(Job job) {
    const std::lock_guard lock{mutex_};
    jobs_.push_back(std::move(job));
    wakeup_.notify_one();
}

void Reloader::close() {
    const std::scoped_lock lock{dataplane_mutex_, mutex_};
    closed_ = true;
    wakeup_.notify_one();
}

stats::ReloadRecord Reloader::record() const {
    const std::lock_guard lock{mutex_};
    return record_;
}

void Reloader::run() {
    pthread_setname_np(pthread_self(), "reload");
    // On Linux this affects only the calling thread. A busy lcore on the same CPU then keeps three quarters
    // of it.
    constexpr int niceness = 5;
    std::ignore = ::nice(niceness);
    for (bool open = true; open;) {
        try {
            open = serve_next();
        } catch (const std::bad_alloc&) {
            std::this_thread::sleep_for(FileWatch::period);  // No memory to poll the files.
        }
    }
}

bool Reloader::serve_next() {
    if (!wait_for_work()) return false;
    std::unique_lock lock{mutex_};
    const bool is_requested = std::exchange(requested_, false);
    const std::vector<Done> waiting = std::exchange(waiting_, {});
    const std::list<Job> jobs = std::exchange(jobs_, {});
    lock.unlock();
    // A trial comes first, so that a save which asks for the same reload cannot make it final.
    for (const Job& job : jobs) {
        Reply reply;
        retry_on_bad_alloc([&] { reply = job.run(); });
        retry_on_bad_alloc([&] { job.done(reply); });
    }
    if (is_requested) {
        const Reply reply = reload(std::nullopt);
        for (const Done& done : waiting) retry_on_bad_alloc([&] { done(reply); });
    }
    if (trial_ && Clock::now() >= trial_->deadline) roll_back(*trial_);
    ::malloc_trim(0);  // A build's scratch memory can be gigabytes.
    return true;
}

bool Reloader::wait_for_work() {
    const auto called = [this] { return closed_ || requested_ || !jobs_.empty(); };
    std::unique_lock lock{mutex_};
    if (!watch_ && !trial_) wakeup_.wait(lock, called);
    while (!wakeup_.wait_for(lock, FileWatch::period, called) &&
           !(trial_ && Clock::now() >= trial_->deadline)) {
        lock.unlock();
        const bool saved = watch_ && source_.watch.saved();
        lock.lock();
        requested_ |= saved;
    }
    return !closed_;
}

Reply Reloader::reload(std::optional<std::chrono::milliseconds> trial_time) {
    const Clock::time_point began = Clock::now();
    std::optional<Plan> plan;
    try {
        plan = plan_for(source_.load());
        plan->began = began;
        apply(*plan);
    } catch (const InputError& error) {
        return refuse(Reply::Outcome::invalid, error.what());
    } catch (const std::bad_alloc&) {
        return refuse(Reply::Outcome::failed, "not enough memory to hold the new config beside the old");
    } catch (const std::exception& error) {
        return refuse(Reply::Outcome::failed, error.what());
    }
    was_rolled_back_ = false;
    if (trial_time) {
        if (!trial_) trial_ = Trial{std::move(plan->built)};
        trial_->deadline = Clock::now() + *trial_time;
    }
    return acknowledge(*plan);
}

// This reads the files without telling the watch, which must still notice that they were saved.
Reply Reloader::describe_reload() try {
    const Plan plan = plan_for(source_.loader.load(source_.config.interfaces));
    std::string text = "A reload would change this:\n  " + list_of(plan.changes, "nothing") + '\n';
    for (const std::string& warning : plan.warnings) text += "warning: " + warning + '\n';
    return {Reply::Outcome::ok, text};
} catch (const InputError& error) {
    return {Reply::Outcome::invalid, std::string{error.what()} + "\nA reload would be refused."};
} catch (const std::exception& error) {
    return {Reply::Outcome::failed, error.what()};
}

Reply Reloader::end_trial() {
    if (!trial_) {
        return {Reply::Outcome::failed, was_rolled_back_
                                            ? "it is too late: the router has gone back to its earlier config"
                                            : "no reload is waiting to be confirmed"};
    }
    Reply reply{Reply::Outcome::ok, "The config in force is confirmed.\n"};
    spdlog::info("the config in force is confirmed");
    trial_.reset();
    return reply;
}

void Reloader::roll_back(Trial& trial) try {
    // `--watch` must not reload the files that were saved during the trial.
    source_.watch.begin_reading();
    source_.watch.end_reading(source_.loader.files());
    Plan plan{.built = trial.fallback,
              .changes = ConfigDiff::between(source_.config, trial.fallback.config).live,
              .warnings = {
                  "the reload was not confirmed in time, so the router goes back to its earlier config; the "
                  "files still hold the unconfirmed one"}};
    // The VLANs that were added during the trial keep their InterfaceIds.
    auto& [earlier, tables] = plan.built;
    const auto newer = std::span{source_.config.interfaces}.subspan(earlier.interfaces.size());
    for (const config::Interface& each : newer) earlier.interfaces.push_back(each.removed());
    if (!newer.empty()) tables = classify::Tables::build(earlier, heap_, tables.get());
    apply(plan);
    trial_.reset();
    was_rolled_back_ = true;
    acknowledge(plan);
} catch (const std::runtime_error& error) {
    spdlog::error("cannot go back to the earlier config, and will try again: {}", error.what());
    trial.deadline = Clock::now() + std::chrono::seconds{1};
}

Reloader::Plan Reloader::plan_for(config::Config next) const {
    ConfigDiff change = ConfigDiff::between(source_.config, next);
    refuse_restart(change, as_opened_, next);
    auto tables = classify::Tables::build(next, heap_, tables_.get());
    if (next.stats.file && next.stats.file != source_.config.stats.file)
        stats::StatsFile::require_writable(*next.stats.file);
    std::vector<std::string> warnings = new_warnings(source_.config, next);
    if (auto warning = classify::open_ports_warning(next, *tables)) warnings.push_back(std::move(*warning));
    return {{std::move(next), std::move(tables)}, change.live, std::move(warnings)};
}

void Reloader::apply(Plan& plan) {
    const std::lock_guard changing{dataplane_mutex_};
    if (closed_) throw std::runtime_error("the router is stopping");
    dataplane_.reconfigure(plan.built.config, plan.built.tables);

    // The new config is in force, so nothing below may allocate or throw.
    static_assert(std::is_nothrow_swappable_v<config::Config> && std::is_nothrow_move_constructible_v<Trial>);
    plan.took = Clock::now() - plan.began;
    plan.generation = dataplane_.snapshot()->generation;
    const std::lock_guard lock{mutex_};
    record_ = {.applied = record_.applied + 1, .refused = record_.refused, .last_duration = plan.took};
    // The old config and tables are freed with the plan, after the locks are released.
    tables_.swap(plan.built.tables);
    std::swap(source_.config, plan.built.config);
}

Reply Reloader::acknowledge(const Plan& applied) {
    Reply reply{Reply::Outcome::ok};
    retry_on_bad_alloc([&] {
        std::string text = fmt::format("generation {} is in force, after {:.1f} ms\n  {}",
                                       fmt::underlying(applied.generation), applied.took.count(),
                                       list_of(applied.changes, "nothing changed"));
        if (trial_) {
            text += fmt::format(
                "\nRun `sluice confirm` within {} s, or the router goes back to its earlier config.",
                std::chrono::ceil<std::chrono::seconds>(trial_->deadline - Clock::now()).count());
        }
        reply.text = text + '\n';
        for (const std::string& warning : applied.warnings) spdlog::warn("{}", warning);
        spdlog::info("{}", text);
    });
    return reply;
}

Reply Reloader::refuse(Reply::Outcome outcome, const char* reason) {
    Reply reply{outcome};
    retry_on_bad_alloc([&] {
        std::string recorded = reason;
        reply.text = recorded + "\nThe reload was refused, and the router carries on as before.";
        spdlog::error("{}", reply.text);
        const std::lock_guard lock{mutex_};
        ++record_.refused;
        record_.last_refusal = std::move(recorded);
    });
    return reply;
}

}  // namespace sluice::control
