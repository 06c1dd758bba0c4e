#pragma once

#include <cstddef>

/// The most that a config and its files may ask for; the cache's limits are in cache/design.hpp.
/// docs/configuration.md lists the same figures.
namespace sluice::config::limits {

inline constexpr std::size_t config_bytes = 16 << 20;
inline constexpr std::size_t table_file_bytes = 256
                                                << 20;  ///< A rule, route or set file, also once unpacked.
inline constexpr std::size_t files = 1024;

inline constexpr std::size_t yaml_depth = 32;
inline constexpr std::size_t yaml_values = 2'000'000;  ///< With every alias expanded.
/// Punctuation marks inside one pair of brackets, all of which yaml-cpp holds in memory at once.
inline constexpr std::size_t yaml_lookahead = 1'000'000;
inline constexpr std::size_t name_bytes = 1024;

inline constexpr std::size_t interfaces = 1024;
inline constexpr std::size_t addresses = 1024;  ///< Of one interface.
inline constexpr std::size_t neighbors = 65'536;
inline constexpr std::size_t routes = 4'000'000;
/// Bounds both the distinct gateways and the distinct sets of them, so that together with the interfaces
/// they can be numbered in 16 bits.
inline constexpr std::size_t next_hops = 30'000;
inline constexpr std::size_t paths = 64;                ///< Equal-cost gateways of one route or rule.
inline constexpr std::size_t nexthop_objects = 65'536;  ///< In one route file.

inline constexpr std::size_t rules = 250'000;
inline constexpr std::size_t listed_values = 8'000'000;     ///< In the fields of all rules together.
inline constexpr std::size_t set_entries = 8'000'000;       ///< In all sets together.
inline constexpr std::size_t dynamic_entries = 16'000'000;  ///< In one dynamic set, or one limit's buckets.
inline constexpr std::size_t chains = 4096;
inline constexpr std::size_t chain_depth = 32;
inline constexpr std::size_t jumps = 250'000;  ///< That one packet would take if it matched every jump.
inline constexpr std::size_t nat_entries = 65'536;
inline constexpr std::size_t connections = 16'000'000;
inline constexpr std::size_t patterns = 10'000;
inline constexpr std::size_t pattern_bytes = 8192;

inline constexpr std::size_t workers = 64;  ///< And as many slow-path lcores.
inline constexpr std::size_t cpus = 1024;
inline constexpr std::size_t miss_queue = 65'536;
inline constexpr std::size_t sampling_rate = 1 << 24;
inline constexpr std::size_t inspect_depth = 1 << 30;
inline constexpr std::size_t inspect_flows = 4 << 20;

}  // namespace sluice::config::limits
