#include "sluice/control/reloader.hpp"

#include <algorithm>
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

/// The warnings that `config` deserves and `old` did not.
std::vector<std::string> new_warnings(const config::Config& old, const config::Config& config) {
    std::vector<std::string> warnings;
    for (const std::string& notice : config.notices) {
        if (std::ranges::count(old.notices, notice) == 0) warnings.push_back(notice);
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

void refuse_restart(const ConfigDiff& change, const config::Config& next) {
    if (change.needs_restart.empty()) return;
    throw InputError({next.path},
                     fmt::format("this needs a restart: {}", fmt::join(change.needs_restart, "; ")));
}

}  // namespace

struct Reloader::Applied {
    std::vector<std::string> changes;
    std::vector<std::string> warnings;
    counters::Generation generation{};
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
        config::Config loaded = loader.load();
        watch.end_reading(loader.files());
        return loaded;
    } catch (...) {
        watch.end_reading(loader.files());
        throw;
    }
}

Reloader::Reloader(Source source, runtime::Dataplane& dataplane, eal::Heap heap, bool watch)
    : source_(std::move(source)),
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
    const auto waiting = wait_for_request();
    if (!waiting) return false;
    const Reply reply = reload();
    for (const Done& done : *waiting) retry_on_bad_alloc([&] { done(reply); });
    ::malloc_trim(0);  // A build's scratch memory can be gigabytes.
    return true;
}

std::optional<std::vector<Reloader::Done>> Reloader::wait_for_request() {
    const auto called = [this] { return closed_ || requested_; };
    std::unique_lock lock{mutex_};
    if (!watch_) wakeup_.wait(lock, called);
    for (bool saved = false; !saved && !wakeup_.wait_for(lock, FileWatch::period, called);) {
        lock.unlock();
        saved = source_.watch.saved();
        lock.lock();
    }
    if (closed_) return std::nullopt;
    requested_ = false;
    return std::exchange(waiting_, {});
}

Reply Reloader::reload() {
    Applied applied;
    try {
        applied = apply();
    } catch (const InputError& error) {
        return refuse(Reply::Outcome::invalid, error.what());
    } catch (const std::bad_alloc&) {
        return refuse(Reply::Outcome::failed, "not enough memory to hold the new config beside the old");
    } catch (const std::exception& error) {
        return refuse(Reply::Outcome::failed, error.what());
    }
    return acknowledge(applied);
}

Reloader::Applied Reloader::apply() {
    const auto began = std::chrono::steady_clock::now();
    config::Config next = source_.load();
    const ConfigDiff change = ConfigDiff::between(source_.config, next);
    refuse_restart(change, next);
    auto tables = classify::Tables::build(next, heap_, tables_.get());
    if (next.stats.file && next.stats.file != source_.config.stats.file)
        stats::StatsFile::require_writable(*next.stats.file);
    Applied applied{.changes = change.live, .warnings = new_warnings(source_.config, next)};
    if (auto warning = classify::open_ports_warning(next, *tables))
        applied.warnings.push_back(std::move(*warning));

    const std::lock_guard changing{dataplane_mutex_};
    if (closed_) throw std::runtime_error("the router is stopping");
    dataplane_.reconfigure(next, tables);

    // The new config is in force, so nothing below may allocate or throw.
    static_assert(std::is_nothrow_swappable_v<config::Config> &&
                  std::is_nothrow_move_constructible_v<Applied>);
    applied.took = std::chrono::steady_clock::now() - began;
    applied.generation = dataplane_.snapshot()->generation;
    const std::lock_guard lock{mutex_};
    record_ = {.applied = record_.applied + 1, .refused = record_.refused, .last_duration = applied.took};
    // The old ones are freed on return, after the locks are released.
    tables_.swap(tables);
    std::swap(source_.config, next);
    return applied;
}

Reply Reloader::acknowledge(const Applied& applied) {
    Reply reply{Reply::Outcome::ok};
    retry_on_bad_alloc([&] {
        const std::string text = fmt::format(
            "generation {} is in force, after {:.1f} ms\n  {}", fmt::underlying(applied.generation),
            applied.took.count(),
            applied.changes.empty() ? "nothing changed" : fmt::to_string(fmt::join(applied.changes, "\n  ")));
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
