#pragma once

#include "sluice/cache/flow_cache.hpp"

namespace sluice::cache {

inline constexpr std::size_t max_entries = 1 << 24;
inline constexpr unsigned max_ways = 4096;
/// The largest `bytes` of any design. If that has room for more than max_entries, the cache gets max_entries.
inline constexpr std::size_t max_bytes = 64 << 20;

/// What a cache stores for each flow. The router supports only `verified` and `digest`.
enum class StoreKind : std::uint8_t { verified, digest, exact, bloom, bloom_double };
inline constexpr std::array<std::string_view, 5> store_names = {"verified", "digest", "exact", "bloom",
                                                                "bloom-double"};

constexpr bool is_bloom(StoreKind store) {
    return store == StoreKind::bloom || store == StoreKind::bloom_double;
}

/// Describes a cache to simulate. With the default widths, `verified` and `digest` take exactly the bytes
/// that they take in the router. Other widths are counted as if there were no padding between fields.
struct Design {
    std::string policy = "adaptive";  ///< Bloom filters have neither a policy nor ways.
    StoreKind store = StoreKind::verified;
    std::size_t bytes = 8192;            ///< An upper bound; unused if `entries` is set.
    std::optional<std::size_t> entries;  ///< Rounded down to whole sets.
    std::optional<unsigned> ways;        ///< As many as `entries` is fully associative.

    unsigned digest_bits = 32;                         ///< For `digest`, from 1 to 32.
    unsigned result_bits = 8 * sizeof(Result);         ///< For `digest` and `exact`.
    packet::Family widest_key = packet::Family::ipv4;  ///< For `exact`.
    double bloom_error = 1e-9;
    bool syn_guard = false;  ///< For `digest`: a TCP SYN always misses, as in the router.
    bool label_switching = false;

    static Design of(const Spec& spec) {
        return {.policy = spec.policy,
                .store = spec.verify ? StoreKind::verified : StoreKind::digest,
                .bytes = spec.bytes,
                .entries = spec.entries,
                .ways = spec.ways,
                .syn_guard = true};
    }
};

/// Throws std::invalid_argument, with a message that names the fix, if no such cache can be built.
/// A Bloom filter's entries are the flows that it holds before it is emptied, and its ways are zero.
Geometry geometry(const Design& design);

struct PolicyInfo {
    std::string_view name;
    std::string_view summary;
    unsigned own_ways = 0;
    bool variant = false;         ///< Another policy with a different parameter, as `hpc2` is.
    std::size_t state_bytes = 0;  ///< For each entry.
    std::size_t shared_bytes = 0;
};

/// The online policies, without `none`.
std::span<const PolicyInfo> policy_infos();

/// Throws std::invalid_argument, with the valid names, if there is no such policy.
const PolicyInfo& policy_info(std::string_view name);

}  // namespace sluice::cache
