#include "sluice/cache/dimension.hpp"

#include <algorithm>
#include <bit>
#include <cmath>

namespace sluice::cache {

unsigned digest_bits_for(unsigned ways, double error) {
    return static_cast<unsigned>(std::ceil(std::log2(ways) - std::log2(error)));
}

double digest_error(unsigned ways, unsigned digest_bits) {
    return std::min(1.0, std::ldexp(ways, -static_cast<int>(digest_bits)));
}

std::size_t digest_entries(std::size_t bytes, unsigned ways, unsigned digest_bits, unsigned result_bits) {
    return bytes * 8 / (std::size_t{ways} * (digest_bits + result_bits)) * ways;
}

unsigned one_hash_digest_bits(std::size_t entries, unsigned ways) {
    const std::size_t sets = std::clamp<std::size_t>(entries / ways, 1, std::size_t{1} << 32);
    return 33 - std::bit_width(sets);
}

std::size_t one_hash_bytes(std::size_t entries, unsigned ways, unsigned result_bits) {
    return ((one_hash_digest_bits(entries, ways) + result_bits) * entries + 7) / 8;
}

std::size_t exact_entries(std::size_t bytes, unsigned ways, packet::Family family, unsigned result_bits) {
    return digest_entries(bytes, ways, 8 * five_tuple_bytes(family), result_bits);
}

unsigned bloom_probes(double error) {
    return std::max(1L, std::lround(-std::log2(error)));
}

std::size_t bloom_flows(std::size_t bytes, double error) {
    const double probes = bloom_probes(error);
    const double bits = 8.0 * bytes;
    if (bits <= probes) return 0;
    return static_cast<std::size_t>(std::log1p(-std::pow(error, 1 / probes)) / std::log1p(-probes / bits));
}

double way_logic_bits(unsigned ways, unsigned key_bits, unsigned result_bits) {
    return (ways - 1.0) * (key_bits + result_bits + 1) / 2;
}

}  // namespace sluice::cache
