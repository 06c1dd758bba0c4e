#pragma once

#include <condition_variable>
#include <functional>
#include <list>
#include <mutex>
#include <optional>
#include <string>
#include <thread>
#include <vector>

#include "sluice/classify/tables.hpp"
#include "sluice/config/loader.hpp"
#include "sluice/control/file_watch.hpp"
#include "sluice/control/request.hpp"
#include "sluice/stats/report.hpp"

namespace sluice::runtime {
class Dataplane;
}

namespace sluice::control {

/// Owns the config file: reads it at the start, and again on a thread of its own whenever asked. A reload is
/// all or nothing. It holds tables in the EAL's memory, so destroy it before the EAL.
class Reloader {
public:
    /// If it throws std::bad_alloc, it is called again.
    using Done = std::function<void(const Reply&)>;

    /// The config in force, with the loader and the watch for its files.
    struct Source {
        /// Throws InputError.
        explicit Source(const std::filesystem::path& path);
        config::Config load();

        config::Loader loader;
        FileWatch watch;
        config::Config config;
    };

    /// `dataplane` runs `source.config`, and must last until close(). With `watch`, a save is a request.
    Reloader(Source source, runtime::Dataplane& dataplane, eal::Heap heap, bool watch);
    Reloader(const Reloader&) = delete;
    Reloader& operator=(const Reloader&) = delete;
    /// Waits for a build under way, which can't be interrupted.
    ~Reloader();

    /// `done` is called once the files as they are now, or later, are in force or refused. Requests that come
    /// during a reload share the next one. Without `done`, this does not allocate.
    void request(Done done = {});
    /// A reload that is undone unless confirm() comes within that time. Until then every reload is on trial
    /// too.
    void request_trial(std::chrono::milliseconds time, Done done);
    void confirm(Done done);
    /// Says what a reload would change, or why it would be refused.
    void dry_run(Done done);
    /// After this call, the reloader no longer touches the dataplane.
    void close();

    [[nodiscard]] stats::ReloadRecord record() const;

private:
    using Clock = std::chrono::steady_clock;
    /// A config with its tables.
    struct Built {
        config::Config config;
        std::shared_ptr<const classify::Tables> tables;
    };
    struct Plan;
    struct Trial {
        Built fallback;  ///< The last config that was not on trial.
        Clock::time_point deadline;
    };
    /// A request that is never merged with others into one reload.
    struct Job {
        std::function<Reply()> run;
        Done done;
    };

    void run();
    /// Returns false once closed.
    bool serve_next();
    /// Blocks until a request, a save or the end of a trial. Returns false once closed.
    bool wait_for_work();
    void enqueue(Job job);
    Reply reload(std::optional<std::chrono::milliseconds> trial_time);
    Reply describe_reload();
    Reply end_trial();
    void roll_back(Trial& trial);
    /// Checks `next` against the config in force, and builds its tables. It changes nothing.
    [[nodiscard]] Plan plan_for(config::Config next) const;
    /// Swaps the plan's config and tables with those in force. Throws only if nothing has changed.
    void apply(Plan& plan);
    Reply acknowledge(const Plan& applied);
    Reply refuse(Reply::Outcome outcome, const char* reason);
    /// Repeats `step` while it throws std::bad_alloc, until closed. A reload's outcome is reported through
    /// this, so that a lack of memory can delay the answer but not change or lose it.
    template <class Step>
    void retry_on_bad_alloc(Step step);

    Source source_;
    std::vector<config::Interface> as_opened_;
    runtime::Dataplane& dataplane_;
    std::shared_ptr<const classify::Tables> tables_;
    eal::Heap heap_;
    bool watch_;
    std::optional<Trial> trial_;
    bool was_rolled_back_ = false;  ///< Since the last reload.

    /// Held while the dataplane is changed, which can take seconds. Setting `closed_` takes both mutexes.
    std::mutex dataplane_mutex_;
    mutable std::mutex mutex_;
    std::condition_variable wakeup_;
    std::vector<Done> waiting_;
    std::list<Job> jobs_;
    stats::ReloadRecord record_;
    bool requested_ = false;
    bool closed_ = false;
    std::thread thread_;
};

}  // namespace sluice::control
