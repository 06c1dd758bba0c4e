#pragma once

#include "sluice/eal/clock.hpp"

namespace sluice::datapath {

/// Says how long misses gather while their worker has other work. A batch of a few costs nearly as much as
/// one of many, since it mostly waits: for another core, or for memory at each step through the tables.
class Gathering {
public:
    static constexpr std::size_t worthwhile_batch = 32;

    [[nodiscard]] bool is_due(std::size_t gathered, eal::Cycles oldest_waited) const {
        return gathered >= worthwhile_batch || oldest_waited >= longest_wait_;
    }

private:
    eal::Cycles longest_wait_ = eal::to_cycles(std::chrono::microseconds{20});
};

}  // namespace sluice::datapath
