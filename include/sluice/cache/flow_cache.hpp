#pragma once

#include <cstdint>
#include <memory>
#include <optional>
#include <span>
#include <string>
#include <string_view>
#include <vector>

#include "sluice/cache/access.hpp"
#include "sluice/cache/burst_mask.hpp"

namespace sluice::cache {

/// The value that is cached for a flow. It is opaque to the cache.
enum class Result : std::uint64_t {};

/// A cache as the config's `cache` section asks for it.
struct Spec {
    std::string policy = "adaptive";  ///< One of policy_names(); `none` turns the cache off.
    std::size_t bytes = 8192;         ///< An upper bound on the digest store; unused if `entries` is set.
    std::optional<std::size_t> entries;
    std::optional<unsigned> ways;  ///< By default the policy's own.
    bool verify = true;
    std::vector<std::string> compare;  ///< Policies to run in shadow.

    bool operator==(const Spec&) const = default;
};

/// The dimensions that follow from a Spec. All is zero for `none`.
struct Geometry {
    std::size_t entries = 0;
    unsigned ways = 0;
    std::size_t bytes = 0;  ///< Tags, replacement state, and results where there is no mirror.
    std::size_t mirror_bytes = 0;
    double false_hit_rate = 0;  ///< The chance that a new flow hits falsely; zero when verified.
};

/// The policies that the router can run, `none` included.
std::vector<std::string_view> policy_names();

/// Throws std::invalid_argument, with a message that names the fix, if no such cache can be built.
Geometry geometry(const Spec& spec);

/// A shadow's tally since its cache was made. `misses` is an estimate for all the `lookups`,
/// and never falls.
struct ShadowCount {
    std::string policy;
    std::uint64_t lookups = 0;
    double misses = 0;
};

/// Picks flows by their keys.
class FlowFilter {
public:
    virtual ~FlowFilter() = default;
    [[nodiscard]] virtual bool matches(const packet::FlowKey& key) const = 0;
};

/// One worker's cache behind one virtual call a burst. Nothing but make_flow_cache() allocates.
class FlowCache {
public:
    virtual ~FlowCache() = default;

    /// Looks up at most max_burst packets, sets results[i] for each hit, and returns the misses.
    /// A miss's result is unspecified. Never adds an entry. Without `verify`, a TCP SYN always
    /// misses.
    virtual BurstMask find(std::span<const packet::Summary> packets, Time now, Result* results) = 0;

    /// Offers the results of distinct flows that missed; the policy may decline any. Without `verify`,
    /// an entry with the same digest is overwritten.
    virtual void fill(std::span<const packet::Summary> packets, Time now, const Result* results) = 0;

    /// Removes the flows that match, and returns how many. Without `verify` it removes all, having no keys.
    virtual std::size_t evict(const FlowFilter& /*filter*/) { return 0; }

    /// Returns a count for each policy of Spec::compare. It allocates, and is the only method that another
    /// thread may call.
    [[nodiscard]] virtual std::vector<ShadowCount> shadow_counts() const = 0;
};

/// Whether shadows see a sample of the sets, which is cheap, or every packet, which is exact.
enum class Shadowing : std::uint8_t { sampled, complete };

/// Throws as geometry() does.
std::unique_ptr<FlowCache> make_flow_cache(const Spec& spec, Shadowing shadowing = Shadowing::sampled);

}  // namespace sluice::cache
