#pragma once

#include <array>

#include "sluice/eal/ring.hpp"
#include "sluice/rules/rate_limiter.hpp"

namespace sluice::datapath {

/// What a worker says of a packet that matched a rule with `log`.
struct LogRecord {
    packet::FlowKey key;
    config::Details details;
    packet::Fate fate{};
    config::Action action{};
    /// Copied, since a reload may come before the line is written. It ends with a zero byte.
    std::array<char, 160> rule{};
};

/// The way from the workers to the thread that writes the lines.
struct PacketLog {
    eal::Ring<LogRecord> records{1024};
    rules::RateLimiter all_rules{{.per_second = 1000, .burst = 1000}};
};

}  // namespace sluice::datapath
