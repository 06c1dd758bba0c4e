#pragma once

#include <functional>
#include <memory>

#include <spdlog/async.h>

namespace sluice::control {

/// While this lives, a thread of its own writes the log, so a reader that stalls holds up no other thread.
/// When the queue is full the oldest lines are lost, and the log says how many.
class BackgroundLog {
public:
    BackgroundLog();
    BackgroundLog(const BackgroundLog&) = delete;
    BackgroundLog& operator=(const BackgroundLog&) = delete;
    /// Writes what is left. If the reader does not take that within a few seconds, the process ends here.
    ~BackgroundLog();

    /// Calls `print`, which writes to standard output, after the lines that wait. If standard output is the
    /// log's file and stalls too, the process ends with a failure.
    void print_last(const std::function<void()>& print) const;

private:
    std::shared_ptr<spdlog::logger> direct_;
    std::shared_ptr<spdlog::details::thread_pool> queue_;
};

}  // namespace sluice::control
