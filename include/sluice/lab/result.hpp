#pragma once

#include <optional>
#include <string>
#include <vector>

#include "sluice/cache/model.hpp"
#include "sluice/lab/experiment.hpp"
#include "sluice/lab/miss_profile.hpp"

namespace sluice::lab {

/// What came of an Experiment.
struct Result {
    Experiment experiment;
    cache::Geometry shape;
    cache::Tally tally;  ///< Its misses leave out the `coalesced`.
    std::uint64_t coalesced = 0;
    MissProfile misses;
    Time cpu_time{};

    [[nodiscard]] const std::string& policy() const { return experiment.design.policy; }
    [[nodiscard]] std::string_view store_name() const {
        return cache::store_names[static_cast<std::size_t>(experiment.design.store)];
    }
    [[nodiscard]] std::string_view hash_name() const {
        return hash_names[static_cast<std::size_t>(experiment.hash)];
    }

    [[nodiscard]] std::uint64_t lookups() const { return tally.hits + tally.misses + coalesced; }
    [[nodiscard]] double hit_rate() const { return share(tally.hits, lookups()); }
    [[nodiscard]] double miss_rate() const { return share(tally.misses, lookups()); }
    /// In nanoseconds, on the hardware of Yamaki and Nishi.
    [[nodiscard]] double mean_delay() const;
};

/// The change in misses from `lru` in the same setting, so -0.1 is a tenth fewer, if `results` has that.
std::optional<double> against_lru(const Result& result, const std::vector<Result>& results);

/// The one with the fewest misses among those that the router can run and that are never wrong; the
/// smallest of equals. Null if there is none, or if the trace had nothing to judge by.
const Result* recommend(const std::vector<Result>& results);

/// The line of YAML that gives the router this cache.
std::string config_line(const Result& result);

}  // namespace sluice::lab
