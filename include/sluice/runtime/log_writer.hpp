#pragma once

#include <functional>
#include <mutex>
#include <string>
#include <thread>
#include <vector>

#include "sluice/datapath/reports/packet_log.hpp"

namespace sluice::runtime {

/// Writes the lines of rules with `log`, on a thread of its own, and says how many were left out.
class LogWriter {
public:
    /// `omitted` gives how many lines the workers have left out so far.
    explicit LogWriter(std::function<std::uint64_t()> omitted) : omitted_(std::move(omitted)) {}

    /// Call it before the workers get the config.
    void set_interfaces(const config::Config& config);

    [[nodiscard]] datapath::PacketLog& log() { return log_; }

    /// Starts the thread, unless it runs.
    void start();
    /// Writes what is left, and ends the thread.
    void stop();

private:
    void run(const std::stop_token& stop);
    void write_records(bool all);
    void report_omitted();
    [[nodiscard]] std::string line_of(const datapath::LogRecord& record) const;

    datapath::PacketLog log_;
    mutable std::mutex interfaces_mutex_;
    std::vector<std::string> interfaces_;
    std::function<std::uint64_t()> omitted_;
    std::uint64_t reported_ = 0;
    std::mutex mutex_;
    std::jthread thread_;
};

}  // namespace sluice::runtime
