// How the table chooses the source port of a new connection.

#include <array>

#include "sluice/conntrack/table.hpp"

namespace sluice::conntrack {
namespace {

constexpr unsigned most_tries = 128;

/// A pseudo-random port of the range, in network order. The attempts cover every port of a short range.
std::uint16_t random_port(const Tuple& from, config::PortRange range, unsigned attempt) {
    const unsigned count = range.high - range.low + 1;
    const std::uint32_t draw = count <= most_tries ? (packet::keyed_hash(from, 0) >> 48) + attempt
                                                   : packet::keyed_hash(from, attempt) >> 32;
    return packet::swap16(range.low + draw % count);
}

}  // namespace

// If the connection that has the reply tuple has `from` too, another worker has just opened this very
// connection. No other port helps then, and publish() settles the race.
Handle Table::Session::find_rival(const Tuple& from, const Tuple& to) {
    const Handle found = find(to.reversed());
    return found.is_set() && (*this)[found].has_tuple(other(found.direction()), from) ? Handle{} : found;
}

// Anyone outside can open a connection to a port of the router. While it is unanswered it gives way, or it
// would change the mapping of an inner host.
bool Table::Session::claim_reply(const Tuple& from, const Tuple& to) {
    const Handle found = find_rival(from, to);
    if (!found.is_set()) return true;
    const Connection& rival = (*this)[found];
    return found.direction() == original && !rival.has(Connection::replied) &&
           !rival.has(Connection::translated) && evict(found);
}

std::optional<std::uint8_t> Table::Session::choose_port(const Opening& opening, Tuple& to) {
    const Tuple& from = opening.from;
    if (!has_port_to_change(from)) {
        const Handle rival = find_rival(from, to);
        return !rival.is_set() || evict(rival) ? std::optional<std::uint8_t>{0} : std::nullopt;
    }
    if (to.src() == from.src() && !opening.is_from_router && !opening.ports) return share_port(opening, to);

    PortMap& ports = table_.ports_;
    const PortMap::Endpoint endpoint = ports.endpoint_of(from, to);
    // As on Linux, the router's own port changes only if another connection has it towards this very peer.
    if (opening.is_from_router && claim_reply(from, to))
        return ports.hold(endpoint, from.sport()) ? Connection::holds_port : 0;

    constexpr unsigned attempts = 4;
    bool mapping_clashes = false;
    for (unsigned attempt = 0; attempt < attempts; ++attempt) {
        const std::optional<std::uint16_t> mapped = ports.port_of(endpoint);
        const bool keeps_mapping = mapped && !mapping_clashes && allows(opening.ports, *mapped);
        const std::optional<std::uint16_t> port =
            keeps_mapping ? mapped : ports.free_port(endpoint, opening.ports, attempt);
        if (!port) break;
        to.sport_be = packet::swap16(*port);
        if (!claim_reply(from, to)) {
            mapping_clashes |= port == mapped;
            continue;
        }
        if (ports.hold(endpoint, *port)) return Connection::holds_port;
        // Without a mapping, another worker has won a race, and the next attempt sees what it chose.
        if (mapped) return 0;
    }
    return share_port(opening, to);
}

// Each search that fails halves the length of the next one towards that peer, down to one batch. So a flood
// that finds no port costs little, and a peer that still has free ports is searched in full.
[[gnu::noinline]] std::optional<std::uint8_t> Table::Session::share_port(const Opening& opening, Tuple& to) {
    const Tuple& from = opening.from;
    to.sport_be = from.sport_be;
    if (allows(opening.ports, from.sport()) && !find_rival(from, to).is_set()) return 0;

    constexpr unsigned most_halvings = 4;
    to.sport_be = opening.ports ? opening.ports->low : 0;  // Each range has its own count of failures.
    std::atomic<std::uint8_t>& failures =
        table_.failed_searches_[packet::keyed_hash(to, 0) % table_.failed_searches_.size()];
    const unsigned halvings = failures.load(std::memory_order_relaxed);
    for (unsigned first = 0; first < most_tries >> halvings; first += ports_in_batch) {
        if (!try_ports(opening, to, first)) continue;
        if (halvings != 0) failures.store(0, std::memory_order_relaxed);
        return 0;
    }
    if (halvings < most_halvings) failures.store(halvings + 1, std::memory_order_relaxed);
    return std::nullopt;
}

// The whole batch is prefetched first, so that the waits for memory overlap.
bool Table::Session::try_ports(const Opening& opening, Tuple& to, unsigned first_attempt) {
    const Tuple& from = opening.from;
    std::array<std::uint16_t, ports_in_batch> ports{};
    std::array<TupleIndex::Hash, ports_in_batch> hashes{};
    Tuple back = to.reversed();
    for (unsigned at = 0; at < ports_in_batch; ++at) {
        back.dport_be = ports[at] = random_port(from, opening.ports.value_or(high_ports), first_attempt + at);
        prefetch_bucket(hashes[at] = hash(back));
    }
    for (const TupleIndex::Hash each : hashes) prefetch_connection(each, [](TupleRef /*ref*/) {});
    std::optional<std::uint16_t> evictable;
    for (const std::uint16_t port : ports) {
        to.sport_be = port;
        const Handle rival = find_rival(from, to);
        if (!rival.is_set()) return true;
        if (!evictable && (*this)[rival].is_evictable()) evictable = port;
    }
    to.sport_be = evictable.value_or(0);
    return evictable && evict(find_rival(from, to));
}

}  // namespace sluice::conntrack
