#pragma once

#include <optional>
#include <string>
#include <vector>

#include "sluice/cache/design.hpp"
#include "sluice/cache/model.hpp"
#include "sluice/lab/key_hash.hpp"
#include "sluice/lab/miss_profile.hpp"

namespace sluice::lab {

/// One cache to run a trace through.
struct Experiment {
    cache::Design design;
    KeyHash hash = KeyHash::crc32c;
    /// Look-ups take time, and a flow's later packets wait for its first. Otherwise a miss is cached at once.
    bool miss_table = false;
};

/// Whether the two experiments are the same apart from their policy.
bool same_setting(const Experiment& a, const Experiment& b);

/// As many ways as entries.
inline constexpr unsigned fully_associative = 0;

/// The name shown as the policy of a Bloom filter, which is emptied when full.
inline constexpr std::string_view bloom_policy = "flush";

/// The online policies that are not variants of another, then the oracles.
std::vector<std::string> main_policies();
/// Every name that Sweep::policies may hold.
std::vector<std::string_view> simulated_policies();

/// Every combination of some choices.
struct Sweep {
    std::vector<std::string> policies = main_policies();
    std::vector<std::size_t> sizes{2048, 4096, 8192};
    std::vector<std::size_t> entries;                         ///< If there are any, `sizes` is unused.
    std::vector<std::optional<unsigned>> ways{std::nullopt};  ///< Unset means the policy's own.
    std::vector<cache::StoreKind> stores{cache::StoreKind::verified};
    std::vector<KeyHash> hashes{KeyHash::crc32c};
    Experiment base;  ///< Supplies every setting that has no list.

    /// Experiments that differ only in policy are adjacent. Throws InputError if a cache cannot be built.
    [[nodiscard]] std::vector<Experiment> experiments() const;
};

/// The outcome of an Experiment.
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
    [[nodiscard]] double hit_rate() const { return ratio(tally.hits, lookups()); }
    [[nodiscard]] double miss_rate() const { return ratio(tally.misses, lookups()); }
    /// In nanoseconds, on the hardware of Yamaki and Nishi.
    [[nodiscard]] double mean_delay() const;
};

/// The relative change in misses against `lru` in the same setting: -0.1 is a tenth fewer. Returns nothing if
/// `results` has no such `lru`.
std::optional<double> against_lru(const Result& result, const std::vector<Result>& results);

/// Returns the verified cache with the fewest misses that the router can run, preferring the smallest in a
/// tie. Returns null if there is none, or if the trace has no IP packets.
const Result* recommend(const std::vector<Result>& results);

/// The line of YAML that gives the router this cache.
std::string config_line(const Result& result);

}  // namespace sluice::lab
