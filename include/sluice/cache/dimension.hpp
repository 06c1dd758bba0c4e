#pragma once

#include <cstddef>

#include "sluice/packet/address.hpp"

/// The studies' formulas for sizing a cache: bits packed tight, and no replacement state.
/// Counts of ways, probes and bits must be positive, and an error must lie between 0 and 1.
namespace sluice::cache {

/// Addresses, ports and protocol.
constexpr unsigned five_tuple_bytes(packet::Family family) {
    return family == packet::Family::ipv4 ? 13 : 37;
}

/// The number of tag bits that keeps a new flow's chance of a false hit at or below `error`.
unsigned digest_bits_for(unsigned ways, double error);

/// The chance that a new flow matches one of a full set's tags.
double digest_error(unsigned ways, unsigned digest_bits);

/// The entries, in whole sets, that fit if the set and the tag come from separate hashes.
std::size_t digest_entries(std::size_t bytes, unsigned ways, unsigned digest_bits, unsigned result_bits);

/// The tag bits that are left of one 32-bit hash once it has chosen the set.
unsigned one_hash_digest_bits(std::size_t entries, unsigned ways);
std::size_t one_hash_bytes(std::size_t entries, unsigned ways, unsigned result_bits);

/// The entries, in whole sets, that fit with full keys.
std::size_t exact_entries(std::size_t bytes, unsigned ways, packet::Family family, unsigned result_bits);

/// The best number of one-bit probes for a Bloom filter.
unsigned bloom_probes(double error);

/// The flows that a Bloom filter takes before its error passes `error`.
std::size_t bloom_flows(std::size_t bytes, double error);

/// The extra logic that associativity costs.
double way_logic_bits(unsigned ways, unsigned key_bits, unsigned result_bits);

}  // namespace sluice::cache
