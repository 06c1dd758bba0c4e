#include "sluice/control/background_log.hpp"

#include <future>

#include <spdlog/sinks/base_sink.h>
#include <spdlog/spdlog.h>
#include <sys/stat.h>
#include <unistd.h>

namespace sluice::control {

using namespace std::chrono_literals;

namespace {

/// Passes lines on to a logger that may block, and tells it of those that the queue has lost.
class LossReportingSink final : public spdlog::sinks::base_sink<spdlog::details::null_mutex> {
public:
    LossReportingSink(spdlog::logger& direct, spdlog::details::thread_pool& queue)
        : direct_(direct), queue_(queue) {}

private:
    void sink_it_(const spdlog::details::log_msg& line) override {
        if (const std::size_t lost = queue_.overrun_counter(); lost != reported_)
            direct_.warn("{} lines are missing here, since the log was not read",
                         lost - std::exchange(reported_, lost));
        direct_.log(line.level, line.payload);
    }
    void flush_() override {}

    spdlog::logger& direct_;
    spdlog::details::thread_pool& queue_;
    std::size_t reported_ = 0;
};

/// A write to a stalled reader cannot be interrupted, so the only way out is to end the process.
void finish_or_exit(int status, const std::function<void()>& work) {
    std::future<void> done = std::async(std::launch::async, work);
    if (done.wait_for(3s) == std::future_status::timeout) std::_Exit(status);
    done.get();
}

bool log_shares_standard_output() {
    struct stat out{}, log{};
    return ::fstat(STDOUT_FILENO, &out) == 0 && ::fstat(STDERR_FILENO, &log) == 0 &&
           out.st_dev == log.st_dev && out.st_ino == log.st_ino;
}

}  // namespace

BackgroundLog::BackgroundLog() : direct_(spdlog::default_logger()) {
    // A file has no reader to wait for, and keeps the last lines before a crash if it is written at once.
    if (struct stat log{}; ::fstat(STDERR_FILENO, &log) == 0 && S_ISREG(log.st_mode)) return;
    constexpr std::size_t most_lines = 8192;
    queue_ = std::make_shared<spdlog::details::thread_pool>(
        most_lines, 1, [] { pthread_setname_np(pthread_self(), "log"); });
    const auto queued = std::make_shared<spdlog::async_logger>(
        direct_->name(), std::make_shared<LossReportingSink>(*direct_, *queue_), queue_,
        spdlog::async_overflow_policy::overrun_oldest);
    queued->set_level(direct_->level());
    spdlog::set_default_logger(queued);
}

BackgroundLog::~BackgroundLog() {
    if (!queue_) return;
    spdlog::set_default_logger(direct_);
    try {
        finish_or_exit(std::uncaught_exceptions() != 0 ? EXIT_FAILURE : EXIT_SUCCESS,
                       [this] { queue_.reset(); });
    } catch (const std::exception&) {
        queue_.reset();  // No thread could be started to keep the time.
    }
}

void BackgroundLog::print_last(const std::function<void()>& print) const {
    if (!queue_ || !log_shares_standard_output()) return print();
    finish_or_exit(EXIT_FAILURE, [&] {
        while (queue_->queue_size() != 0) std::this_thread::sleep_for(1ms);
        print();
    });
}

}  // namespace sluice::control
