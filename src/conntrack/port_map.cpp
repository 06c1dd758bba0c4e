#include "sluice/conntrack/port_map.hpp"

#include "sluice/conntrack/connection.hpp"

namespace sluice::conntrack {
namespace {

/// The seed is fixed, so that a replay repeats.
std::uint32_t endpoint_of(const Tuple& from) {
    const Tuple endpoint{.src_head = from.src_head,
                         .sport_be = from.sport_be,
                         .protocol = from.protocol,
                         .flags = from.flags,
                         .src_tail = from.src_tail};
    return packet::keyed_hash(endpoint, 0) >> 32;
}

std::uint16_t candidate_of(const Tuple& from, std::uint32_t endpoint, unsigned attempt) {
    if (attempt == 0) return from.sport_be;
    constexpr unsigned well_known = 1024;
    // Neighbours at first, which share a cache line, and then ones from all over that differ by the peer too.
    const bool is_own = attempt < PortMap::own_candidates;
    const std::uint32_t pair = is_own ? endpoint / 2 + attempt : packet::keyed_hash(from, attempt) >> 33;
    const bool is_low = from.sport() < well_known && carries_ports(from.protocol) && is_own;
    const unsigned even =
        is_low ? 2 + 2 * (pair % (well_known / 2 - 1)) : well_known + 2 * (pair % ((65536 - well_known) / 2));
    return packet::swap16(even + (is_own ? from.sport() : attempt) % 2);
}

std::uint32_t users_in(std::uint64_t word) {
    return word;
}

}  // namespace

std::uint16_t PortMap::candidate(const Tuple& from, unsigned attempt) {
    return candidate_of(from, endpoint_of(from), attempt);
}

std::atomic<std::uint64_t>& PortMap::port(const Tuple& to, std::uint16_t port_be) const {
    const unsigned last_word = packet::load_be32(to.has(Tuple::ipv6) ? &to.src_tail.back() : &to.src_head);
    const unsigned protocol = to.protocol == packet::Protocol::tcp   ? 0
                              : to.protocol == packet::Protocol::udp ? 1
                                                                     : 2;
    const std::size_t slice = (last_word * 4 + protocol + (to.has(Tuple::ipv6) ? slices / 2 : 0)) % slices;
    return ports_[slice << 16 | packet::swap16(port_be)];
}

[[gnu::flatten]] std::optional<std::uint16_t> PortMap::choose(const Tuple& from, const Tuple& to) const {
    const std::uint32_t endpoint = endpoint_of(from);
    for (const unsigned attempt : {1U, 5U, 9U, 13U})
        prefetch(&port(to, candidate_of(from, endpoint, attempt)));
    std::optional<std::uint16_t> first_free;
    for (unsigned attempt = 0; attempt < own_candidates; ++attempt) {
        const std::uint16_t number = candidate_of(from, endpoint, attempt);
        const std::uint64_t word = port(to, number).load(std::memory_order_relaxed);
        if (users_in(word) != 0 && word >> 32 == endpoint) return number;
        if (users_in(word) == 0 && !first_free) first_free = number;
    }
    return first_free;
}

bool PortMap::hold(const Tuple& from, const Tuple& to) {
    const std::uint64_t endpoint = endpoint_of(from);
    std::atomic<std::uint64_t>& slot = port(to, to.sport_be);
    for (std::uint64_t word = slot; users_in(word) == 0 || word >> 32 == endpoint;)
        if (slot.compare_exchange_weak(word, endpoint << 32 | (users_in(word) + 1))) return true;
    return false;
}

void PortMap::release(const Tuple& to) {
    --port(to, to.sport_be);
}

}  // namespace sluice::conntrack
