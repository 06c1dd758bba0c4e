#include "sluice/conntrack/port_map.hpp"

#include <bit>

#include "sluice/arch/crc32c.hpp"
#include "sluice/arch/prefetch.hpp"
#include "sluice/os/random.hpp"

namespace sluice::conntrack {
namespace {

constexpr config::PortRange well_known_ports{1, high_ports.low - 1};
/// So many consecutive addresses have bitmaps of their own, one each for TCP, UDP and ICMP.
constexpr unsigned addresses = 1024, protocols = 3;
constexpr std::uint64_t max_references = 0xffff;

std::uint16_t bitmap_of(const Tuple& to) {
    std::array words{to.src_head, to.src_tail[0], to.src_tail[1], to.src_tail[2]};
    std::uint32_t& last = to.has(Tuple::ipv6) ? words.back() : words.front();
    const std::uint32_t number = packet::load_be32(&last);
    last = number / addresses;
    std::uint32_t block = 0;
    for (const std::uint32_t word : words) block = arch::crc32c_update(block, word);
    const unsigned protocol = to.protocol == packet::Protocol::tcp   ? 0
                              : to.protocol == packet::Protocol::udp ? 1
                                                                     : 2;
    return (block + number) % addresses * protocols + protocol;
}

bool belongs_to(const PortMap::Endpoint& endpoint, std::uint64_t slot) {
    return (slot ^ endpoint.key) >> 32 == 0 && slot != 0;
}

std::uint16_t port_in(std::uint64_t slot) {
    return slot >> 16;
}

/// Maps a hash evenly onto the numbers below `count`.
std::size_t scaled(std::uint32_t hash, std::size_t count) {
    return std::uint64_t{hash} * count >> 32;
}

}  // namespace

// The hash table is at most half full.
PortMap::PortMap(std::size_t max_connections)
    : seed_(os::secret_seed()),
      buckets_(2 * max_connections / std::tuple_size_v<Bucket> + 64),
      bitmaps_(std::size_t{addresses} * protocols) {}

PortMap::Endpoint PortMap::endpoint_of(const Tuple& from, const Tuple& to) const {
    // `from`, with the new source address as its destination and no destination port. It is made in whole
    // words, as Tuple::reversed() explains.
    constexpr std::uint64_t dport = 0xffff'0000;
    auto pair = std::bit_cast<Tuple>(
        std::array<std::uint64_t, 5>{from.src_head | std::uint64_t{to.src_head} << 32,
                                     packet::load<std::uint64_t>(&from.sport_be) & ~dport});
    if (from.has(Tuple::ipv6)) {
        pair.src_tail = from.src_tail;
        pair.dst_tail = to.src_tail;
    }
    return {.key = packet::keyed_hash(pair, seed_),
            .spread = static_cast<std::uint32_t>(packet::keyed_hash(pair, 0)),
            .bitmap = bitmap_of(to),
            .own_port = from.sport(),
            .is_well_known = from.sport() < high_ports.low && carries_ports(from.protocol)};
}

std::array<PortMap::Bucket*, 2> PortMap::buckets_of(const Endpoint& endpoint) const {
    const auto low = static_cast<std::uint32_t>(endpoint.key);
    const auto high = static_cast<std::uint32_t>(endpoint.key >> 32);
    return {&buckets_[scaled(low, buckets_.size())], &buckets_[scaled(low ^ high, buckets_.size())]};
}

void PortMap::prefetch(const Endpoint& endpoint) const {
    for (const Bucket* bucket : buckets_of(endpoint)) arch::prefetch(bucket);
    arch::prefetch(&bitmaps_[endpoint.bitmap].words[endpoint.own_port / 64]);
}

// Two workers that add one endpoint at the same time choose the same empty slot, so only one succeeds.
PortMap::Found PortMap::find(const Endpoint& endpoint) const {
    Found empty;
    unsigned most_room = 0;
    for (Bucket* bucket : buckets_of(endpoint)) {
        unsigned empties = 0;
#pragma GCC unroll 8
        for (unsigned at = 0; at < bucket->size(); ++at) {
            const std::uint64_t word = (*bucket)[at].load(std::memory_order_relaxed);
            if (belongs_to(endpoint, word)) return {&(*bucket)[at], word};
            empties |= static_cast<unsigned>(word == 0) << at;
        }
        if (const unsigned room = std::popcount(empties); room > most_room) {
            most_room = room;
            empty.slot = &(*bucket)[std::countr_zero(empties)];
        }
    }
    return empty;
}

std::optional<std::uint16_t> PortMap::port_of(const Endpoint& endpoint) const {
    for (const Bucket* bucket : buckets_of(endpoint)) {
#pragma GCC unroll 8
        for (const Slot& slot : *bucket)
            if (const std::uint64_t word = slot.load(std::memory_order_relaxed); belongs_to(endpoint, word))
                return port_in(word);
    }
    return std::nullopt;
}

bool PortMap::Bitmap::set(std::uint16_t port, bool is_taken) {
    std::atomic<std::uint64_t>& word = words[port / 64];
    const std::uint64_t bit = std::uint64_t{1} << port % 64;
    const bool changed = is_taken ? (word.fetch_or(bit) & bit) == 0 : (word.fetch_and(~bit) & bit) != 0;
    if (!is_taken && exhausted[port % 2].load(std::memory_order_relaxed) != 0) exhausted[port % 2] = 0;
    return changed;
}

// A port that is released during a search which fails stays unnoticed until the next release. Until then new
// endpoints share ports, as they would have a moment earlier.
std::optional<std::uint16_t> PortMap::Bitmap::find_free(config::PortRange range, unsigned parity,
                                                        std::uint32_t start) {
    const auto both_ends = std::bit_cast<std::uint32_t>(range);
    if (exhausted[parity].load(std::memory_order_relaxed) == both_ends) return std::nullopt;
    constexpr std::uint64_t all = ~std::uint64_t{0}, even_ports = 0x5555'5555'5555'5555;
    const std::size_t first = range.low / 64, last = range.high / 64, count = last - first + 1;
    std::size_t at = first + scaled(start, count);
    for (std::size_t left = count; left != 0; --left, at = at == last ? first : at + 1) {
        std::uint64_t free = ~words[at].load(std::memory_order_relaxed) & even_ports << parity;
        if (at == first) free &= all << range.low % 64;
        if (at == last) free &= all >> (63 - range.high % 64);
        if (free == 0) continue;
        const auto first_bit = static_cast<int>(start % 64);
        return at * 64 + (first_bit + std::countr_zero(std::rotr(free, first_bit))) % 64;
    }
    constexpr std::size_t words_of_quick_search = 16;
    if (count > words_of_quick_search) exhausted[parity].store(both_ends, std::memory_order_relaxed);
    return std::nullopt;
}

std::optional<std::uint16_t> PortMap::free_port(const Endpoint& endpoint,
                                                std::optional<config::PortRange> range,
                                                unsigned attempt) const {
    Bitmap& bitmap = bitmaps_[endpoint.bitmap];
    const std::uint16_t own = endpoint.own_port;
    if (attempt == 0 && allows(range, own) &&
        (bitmap.words[own / 64].load(std::memory_order_relaxed) >> own % 64 & 1) == 0)
        return own;
    const std::uint32_t start = arch::crc32c_update(endpoint.spread, attempt);
    std::optional<std::uint16_t> port;
    if (endpoint.is_well_known && !range) port = bitmap.find_free(well_known_ports, own % 2, start);
    if (!port) port = bitmap.find_free(range.value_or(high_ports), own % 2, start);
    return port ? port : bitmap.find_free(range.value_or(high_ports), 1 - own % 2, start);
}

bool PortMap::hold(const Endpoint& endpoint, std::uint16_t port) {
    const std::uint64_t first = endpoint.key >> 32 << 32 | std::uint64_t{port} << 16 | 1;
    for (Found found = find(endpoint); found.slot != nullptr; found = find(endpoint)) {
        const bool is_new = found.word == 0;
        if (!is_new && (port_in(found.word) != port || (found.word & max_references) == max_references))
            break;
        if (!found.slot->compare_exchange_strong(found.word, is_new ? first : found.word + 1)) continue;
        if (!is_new || bitmaps_[endpoint.bitmap].set(port, true)) return true;
        // Another endpoint has the port. If a second worker has joined this slot meanwhile, it is too late to
        // withdraw, and the two endpoints share the port.
        std::uint64_t alone = first;
        return !found.slot->compare_exchange_strong(alone, 0);
    }
    return false;
}

void PortMap::release(const Endpoint& endpoint, std::uint16_t port) {
    for (Bucket* bucket : buckets_of(endpoint)) {
        for (Slot& slot : *bucket) {
            std::uint64_t word = slot.load(std::memory_order_relaxed);
            while (belongs_to(endpoint, word) && port_in(word) == port) {
                const bool is_last = (word & max_references) == 1;
                if (!slot.compare_exchange_weak(word, is_last ? 0 : word - 1)) continue;
                if (is_last) bitmaps_[endpoint.bitmap].set(port, false);
                return;
            }
        }
    }
}

}  // namespace sluice::conntrack
