#include "sluice/conntrack/port_map.hpp"

#include "sluice/arch/crc32c.hpp"
#include "sluice/arch/prefetch.hpp"
#include "sluice/conntrack/connection.hpp"

namespace sluice::conntrack {
namespace {

constexpr unsigned well_known = 1024;
constexpr unsigned low_pairs = well_known / 2 - 1, high_pairs = (65536 - well_known) / 2;

std::uint32_t hash_of_source(const Tuple& from) {
    std::uint32_t hash = arch::crc32c_update(
        arch::crc32c_update(static_cast<std::uint32_t>(from.protocol), from.sport_be), from.src_head);
    if (from.has(Tuple::ipv6))
        for (const std::uint32_t word : from.src_tail) hash = arch::crc32c_update(hash, word);
    return hash;
}

std::uint32_t refcount_in(std::uint64_t word) {
    return word;
}

}  // namespace

InnerEndpoint::InnerEndpoint(const Tuple& from) : hash_(hash_of_source(from)), own_be_(from.sport_be) {
    const bool is_low = from.sport() < well_known && carries_ports(from.protocol);
    lowest_ = (is_low ? 2 : well_known) + from.sport() % 2;
    count_ = is_low ? low_pairs : high_pairs;
    start_ = std::uint64_t{hash_} * count_ >> 32;
}

std::uint16_t InnerEndpoint::candidate(unsigned attempt) const {
    const unsigned at = start_ + attempt;
    return attempt == 0 ? own_be_ : packet::swap16(lowest_ + 2 * (at < count_ ? at : at - count_));
}

std::uint16_t fallback_port(const Tuple& from, unsigned attempt) {
    if (attempt == 0) return from.sport_be;
    const std::uint32_t pair = packet::keyed_hash(from, attempt) >> 33;
    return packet::swap16(well_known + 2 * (pair % high_pairs) + attempt % 2);
}

PortMap::Port* PortMap::slice_of(const Tuple& to) const {
    const unsigned last_word = packet::load_be32(to.has(Tuple::ipv6) ? &to.src_tail.back() : &to.src_head);
    const unsigned protocol = to.protocol == packet::Protocol::tcp   ? 0
                              : to.protocol == packet::Protocol::udp ? 1
                                                                     : 2;
    const std::size_t slice = (last_word * 4 + protocol + (to.has(Tuple::ipv6) ? slices / 2 : 0)) % slices;
    return &ports_[slice << 16];
}

[[gnu::flatten]] void PortMap::prefetch(const InnerEndpoint& from, const Tuple& to) const {
    const Port* slice = slice_of(to);
    for (const unsigned attempt : {0U, 1U, 5U, 9U, 13U, 15U})
        arch::prefetch(&slice[packet::swap16(from.candidate(attempt))]);
}

[[gnu::flatten]] std::optional<std::uint16_t> PortMap::choose(const InnerEndpoint& from,
                                                              const Tuple& to) const {
    const Port* slice = slice_of(to);
    std::optional<std::uint16_t> first_free;
    for (unsigned attempt = 0; attempt < InnerEndpoint::candidates; ++attempt) {
        const std::uint16_t number = from.candidate(attempt);
        const std::uint64_t word = slice[packet::swap16(number)].load(std::memory_order_relaxed);
        if (refcount_in(word) != 0 && word >> 32 == from.hash()) return number;
        if (refcount_in(word) == 0 && !first_free) first_free = number;
    }
    return first_free;
}

bool PortMap::hold(const InnerEndpoint& from, const Tuple& to) {
    const std::uint64_t owner = from.hash();
    Port& port = slice_of(to)[to.sport()];
    for (std::uint64_t word = port; refcount_in(word) == 0 || word >> 32 == owner;)
        if (port.compare_exchange_weak(word, owner << 32 | (refcount_in(word) + 1))) return true;
    return false;
}

void PortMap::release(const Tuple& to) {
    --slice_of(to)[to.sport()];
}

}  // namespace sluice::conntrack
