#include "sluice/conntrack/table.hpp"

#include <bit>

#include "sluice/os/memory.hpp"
#include "sluice/os/random.hpp"

namespace sluice::conntrack {
namespace {

/// Stands in for ended connections that cannot be used again yet, since a worker was interrupted in a
/// session.
constexpr std::size_t spare_connections = 16'384;

std::size_t checked_capacity(std::size_t max) {
    constexpr std::size_t bytes_for_each = 200;
    os::require_memory(max * bytes_for_each, "conntrack.max connections");
    return max + spare_connections;
}

bool has_port_to_change(const Tuple& tuple) {
    return tuple.protocol == packet::Protocol::tcp || tuple.protocol == packet::Protocol::udp ||
           tuple.protocol == icmp_of(tuple.family());
}

}  // namespace

Table::Table(std::size_t max, std::size_t workers)
    : max_(max),
      seed_(os::secret_seed()),
      pool_(checked_capacity(max), workers + 1),
      index_(2 * max),
      evictable_((max + spare_connections) / 64 + 1),
      counts_(workers + 1) {}

void Table::note_evictable(ConnectionId id) {
    std::atomic<std::uint64_t>& word = evictable_[static_cast<std::size_t>(id) / 64];
    const std::uint64_t bit = std::uint64_t{1} << static_cast<std::size_t>(id) % 64;
    const bool wanted = pool_[id].life % 2 != 0 && pool_[id].is_evictable();
    if (wanted != ((word & bit) != 0)) wanted ? word |= bit : word &= ~bit;
}

counters::ConntrackTotals Table::counts() const {
    counters::ConntrackTotals totals{.open = std::min<std::size_t>(open_, max_), .max = max_};
    for (const ThreadCounts& each : counts_)
        add_counts(
            totals,
            {.opened = each.opened.get(), .expired = each.expired.get(), .evicted = each.evicted.get()});
    return totals;
}

void Table::for_each(Time now, const std::function<void(const Connection&)>& visit) {
    constexpr std::uint32_t in_one_session = 64;
    const std::lock_guard lock{reader_};
    for (std::uint32_t id = 0; id < extent();) {
        const Session session{*this, static_cast<ThreadId>(counts_.size() - 1), now};
        for (const std::size_t end = std::min<std::size_t>(id + in_one_session, extent()); id < end; ++id) {
            const Connection& connection = pool_[ConnectionId{id}];
            if (connection.life % 2 != 0 && !connection.has_expired(now)) visit(connection);
        }
    }
}

EventRing& Table::start_events(unsigned slots) {
    const std::lock_guard lock{reader_};
    if (!event_ring_) event_ring_ = std::make_unique<EventRing>(slots);
    events_ = event_ring_.get();
    return *event_ring_;
}

void Table::Session::note_new_status(Handle handle) {
    table_.note_evictable(handle.id());
    report(Event::Kind::changed, handle);
}

Handle Table::Session::find(const Tuple& tuple) {
    Handle found;
    table_.index_.find(hash(tuple), [&](Leg leg) {
        found = confirm(leg, tuple);
        return found.is_set();
    });
    if (!found.is_set() || !(*this)[found].has_expired(now_)) return found;
    expire(found);
    return {};
}

std::variant<Handle, Refusal> Table::Session::open(const Opening& opening) {
    constexpr unsigned most_races = 4;
    for (unsigned race = 0; race < most_races; ++race) {
        if (race != 0 && find(opening.from).is_set()) return Refusal::exists;
        if (!make_room()) return Refusal::table_full;
        Tuple to = opening.to;
        const std::optional<std::uint8_t> traits = choose_port(opening.from, to);
        const std::optional<ConnectionId> id = traits ? table_.pool_.take() : std::nullopt;
        if (!id) {
            if ((traits.value_or(0) & Connection::holds_port) != 0) table_.ports_.release(to);
            --table_.open_;
            return !traits ? find(opening.from).is_set() ? Refusal::exists : Refusal::no_port
                           : Refusal::table_full;
        }
        table_.pool_[*id].reset(opening.from, to,
                                *traits | (opening.masquerades ? Connection::masqueraded : 0), now_);
        if (const std::optional<Handle> handle = publish(*id)) return *handle;
        withdraw(*id);
    }
    return Refusal::exists;
}

/// On true, the new connection is counted as open.
bool Table::Session::make_room() {
    if (table_.open_++ < table_.max_) return true;
    const std::size_t words = (table_.extent() + 63) / 64;
    constexpr std::size_t longest_search = 256, longest_sweep = 64;
    std::size_t hand = table_.eviction_hand_.load(std::memory_order_relaxed);
    bool found = false;
    for (std::size_t step = 0; words != 0 && step < std::min(words + 1, longest_search) && !found; ++step) {
        hand %= 64 * words;
        const std::uint64_t ahead = table_.evictable_[hand / 64] >> hand % 64;
        hand = ahead != 0 ? hand + std::countr_zero(ahead) + 1 : (hand | 63) + 1;
        found = ahead != 0 && evict(handle_of({static_cast<ConnectionId>(hand - 1)}));
    }
    table_.eviction_hand_.store(hand, std::memory_order_relaxed);
    if (!found) sweep(longest_sweep);
    if (found || table_.open_ <= table_.max_) return true;
    --table_.open_;
    return false;
}

std::optional<std::uint8_t> Table::Session::choose_port(const Tuple& from, Tuple& to) {
    // A connection whose packets would have this one's reply tuple is in the way. If it has `from` too,
    // another worker has just opened this very connection. No other port helps then, and publish() settles
    // the race.
    const auto rival = [&] {
        const Handle found = find(to.reversed());
        return found.is_set() && (*this)[found].has_tuple(other(found.direction()), from) ? Handle{} : found;
    };
    if (!has_port_to_change(from)) {
        const Handle other = rival();
        return !other.is_set() || evict(other) ? std::optional<std::uint8_t>{0} : std::nullopt;
    }
    if (to.src() != from.src()) {
        const InnerEndpoint endpoint{from};
        if (const std::optional<std::uint16_t> own = table_.ports_.choose(endpoint, to)) {
            to.sport_be = *own;
            if (!rival().is_set() && table_.ports_.hold(endpoint, to)) return Connection::holds_port;
        }
    }
    // Any port will do that is free towards this peer. After a few tries, so will that of an unanswered
    // connection.
    constexpr unsigned tries = 128, before_evicting = 8;
    for (unsigned attempt = 0; attempt < tries; ++attempt) {
        to.sport_be = port_to_share(from, attempt);
        const Handle other = rival();
        if (!other.is_set() || (attempt >= before_evicting && evict(other))) return 0;
    }
    return std::nullopt;
}

// Each of two workers that race for a tuple inserts before it looks, so at least one sees the other. A
// connection that has ended is no rival, though its worker may not have taken it out of the index yet.
std::optional<Handle> Table::Session::publish(ConnectionId id) {
    Connection& connection = table_.pool_[id];
    const std::uint32_t ended = connection.life, publishing = ended + 2, open = ended + 3;
    connection.life.store(publishing, std::memory_order_relaxed);  // The insertion orders this store.
    for (const Direction direction : {original, reply}) {
        const Tuple tuple = connection.tuple(direction);
        const auto is_rival = [&](Leg leg) {
            const Connection& found = table_.pool_[leg.id];
            return leg.id != id && found.has_tuple(leg.direction, tuple) && !found.has_ended();
        };
        const TupleIndex::Hash place = hash(tuple);
        if (!table_.index_.insert(place, {id, direction}) || table_.index_.find(place, is_rival)) {
            connection.life = open + 1;
            return std::nullopt;
        }
    }
    const Handle handle{static_cast<std::uint32_t>(id) * 2, open};
    // No other thread can change or end the connection yet, so this is its first event in the ring.
    report(Event::Kind::opened, handle);
    connection.life = open;
    table_.note_evictable(id);
    counts().opened.add(1);
    return handle;
}

void Table::Session::withdraw(ConnectionId id) {
    const Connection& connection = table_.pool_[id];
    for (const Direction direction : {original, reply})
        table_.index_.erase(hash(connection.tuple(direction)), {id, direction});
    if (connection.has(Connection::holds_port)) table_.ports_.release(connection.tuple(reply).reversed());
    table_.note_evictable(id);
    table_.pool_.retire(thread_, id);
    --table_.open_;
}

bool Table::Session::end(Handle handle) {
    if (!handle.is_set() || !(*this)[handle].life.compare_exchange_strong(handle.life, handle.life + 1))
        return false;
    report(Event::Kind::ended, handle);
    withdraw(handle.id());
    return true;
}

void Table::Session::expire(Handle handle) {
    counts().expired.add(end(handle));
}

bool Table::Session::evict(Handle handle) {
    const bool evicted = handle.is_set() && (*this)[handle].is_evictable() && end(handle);
    counts().evicted.add(evicted);
    return evicted;
}

void Table::Session::sweep(std::size_t count) {
    const std::size_t extent = table_.extent();
    count = std::min(count, extent);
    for (std::size_t at = table_.sweep_hand_.fetch_add(count, std::memory_order_relaxed); count-- != 0;
         ++at) {
        const Handle handle = handle_of({static_cast<ConnectionId>(at % extent)});
        if (handle.is_set() && (*this)[handle].has_expired(now_)) expire(handle);
    }
}

}  // namespace sluice::conntrack
