#pragma once

#include <spdlog/spdlog.h>

#include "sluice/config/config.hpp"

namespace sluice::cli {

/// Logs what the user should know of a config that is about to be used.
inline void log_notices(const config::Config& config) {
    for (const std::string& notice : config.notices) spdlog::warn("{}", notice);
    if (const double rate = cache::geometry(config.cache).false_hit_rate; rate > 0) {
        spdlog::warn(
            "cache.verify is off: the expected false-hit rate is {:.1e} a new flow, and such a flow gets "
            "another's verdict",
            rate);
    }
}

}  // namespace sluice::cli
