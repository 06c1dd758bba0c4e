#pragma once

#include <condition_variable>
#include <functional>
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
    /// After this, the dataplane is left alone.
    void close();

    [[nodiscard]] stats::ReloadRecord record() const;

private:
    struct Applied;

    void run();
    /// Returns false once closed.
    bool serve_next();
    /// Blocks until a request or a save, and returns the callbacks that wait for it; nothing once closed.
    std::optional<std::vector<Done>> wait_for_request();
    Reply reload();
    /// Throws only if nothing has changed.
    Applied apply();
    Reply acknowledge(const Applied& applied);
    Reply refuse(Reply::Outcome outcome, const char* reason);
    /// Repeats `step` while it throws std::bad_alloc, until closed. A reload's outcome is reported through
    /// this, so that a lack of memory can delay the answer but not change or lose it.
    template <class Step>
    void retry_on_bad_alloc(Step step);

    Source source_;
    runtime::Dataplane& dataplane_;
    std::shared_ptr<const classify::Tables> tables_;
    eal::Heap heap_;
    bool watch_;

    /// Held while the dataplane is changed, which can take seconds. Setting `closed_` takes both mutexes.
    std::mutex dataplane_mutex_;
    mutable std::mutex mutex_;
    std::condition_variable wakeup_;
    std::vector<Done> waiting_;
    stats::ReloadRecord record_;
    bool requested_ = false;
    bool closed_ = false;
    std::thread thread_;
};

}  // namespace sluice::control
