#include "sluice/conntrack/table.hpp"

#include <bit>

#include "sluice/os/memory.hpp"
#include "sluice/os/random.hpp"

namespace sluice::conntrack {
namespace {

/// Room in the pool beyond `max`, for ended connections whose grace period is prolonged by a worker that was
/// preempted in a session.
constexpr std::size_t spare_connections = 16'384;

std::size_t checked_capacity(std::size_t max) {
    constexpr std::size_t bytes_for_each = 232;
    os::require_memory(max * bytes_for_each, "conntrack.max connections");
    return max + spare_connections;
}

}  // namespace

Table::Table(std::size_t max, std::size_t threads)
    : max_(max),
      seed_(os::secret_seed()),
      pool_(checked_capacity(max), threads + 1),
      index_(2 * max),
      ports_(max),
      evictable_((max + spare_connections) / 64 + 1),
      pins_(max + spare_connections),
      counts_(threads + 1),
      control_thread_(static_cast<ThreadId>(threads)) {}

void Table::update_evictable_bit(ConnectionId id) {
    std::atomic<std::uint64_t>& word = evictable_[static_cast<std::size_t>(id) / 64];
    const std::uint64_t bit = std::uint64_t{1} << static_cast<std::size_t>(id) % 64;
    const bool wanted = pool_[id].life % 2 != 0 && pool_[id].is_evictable();
    if (wanted != ((word & bit) != 0)) wanted ? word |= bit : word &= ~bit;
}

void Table::note_new_status(ConnectionId id) {
    update_evictable_bit(id);
    if (HostCounts* hosts = host_counts(); hosts != nullptr && pool_[id].is_closed()) hosts->release(id);
}

counters::ConntrackTotals Table::counts() const {
    counters::ConntrackTotals totals{.open = std::min<std::size_t>(open_, max_), .max = max_};
    for (const ThreadCounts& each : counts_)
        add_counts(
            totals,
            {.opened = each.opened.get(), .expired = each.expired.get(), .evicted = each.evicted.get()});
    return totals;
}

void Table::start_counting() {
    if (!usage_memory_) {
        const std::size_t capacity = max_ + spare_connections;
        os::require_memory(capacity * sizeof(UsageCells), "conntrack.counters");
        usage_memory_.emplace(capacity).populate(0, capacity);
        usage_ = usage_memory_->data();
    }
    for (std::uint32_t id = 0; id < extent(); ++id) clear_usage(ConnectionId{id});
}

void Table::clear_usage(ConnectionId id) const {
    UsageCells* const usage = usage_.load(std::memory_order_acquire);
    if (usage == nullptr) return;
    for (auto& [packets, bytes] : usage[static_cast<std::size_t>(id)]) {
        packets = 0;
        bytes = 0;
    }
}

Usage Table::usage_of(ConnectionId id) const {
    const UsageCells* const usage = usage_.load(std::memory_order_acquire);
    if (usage == nullptr) return {};
    const auto& [forth, back] = usage[static_cast<std::size_t>(id)];
    return {.packets = {forth.packets, back.packets}, .bytes = {forth.bytes, back.bytes}};
}

void Table::start_host_counts() {
    if (!owned_host_counts_)
        owned_host_counts_ = std::make_unique<HostCounts>(max_, max_ + spare_connections);
    host_counts_ = owned_host_counts_.get();
}

Handle Table::Session::find(const Tuple& tuple) {
    Handle found;
    table_.index_.find(hash(tuple), [&](TupleRef ref) {
        found = confirm(ref, tuple);
        return found.is_set();
    });
    if (!found.is_set() || !(*this)[found].has_expired(now_)) return found;
    expire(found);
    return {};
}

[[gnu::flatten]] std::variant<Handle, Refusal> Table::Session::open(const Opening& opening) {
    constexpr unsigned max_attempts = 4;
    for (unsigned race = 0; race < max_attempts; ++race) {
        if (race != 0 && find(opening.from).is_set()) return Refusal::exists;
        // The port comes first, so that a packet that gets none evicts no connection.
        Tuple to = opening.to;
        const std::optional<std::uint8_t> traits = choose_port(opening, to);
        if (!traits) return find(opening.from).is_set() ? Refusal::exists : Refusal::no_port;
        const bool has_room = make_room();
        const std::optional<ConnectionId> id = has_room ? table_.pool_.take() : std::nullopt;
        if (!id) {
            if ((*traits & Connection::holds_port) != 0) release_port(opening.from, to);
            if (has_room) --table_.open_;
            return Refusal::table_full;
        }
        table_.pool_[*id].reset(opening.from, to,
                                *traits | (opening.masquerades ? Connection::masqueraded : 0) |
                                    (opening.is_bound_to_ingress ? Connection::bound_to_ingress : 0),
                                now_);
        if (opening.pin != PinWord::none) table_.pin(*id) = opening.pin;
        if (const std::optional<Handle> handle = publish(*id, opening.in)) return *handle;
        unpublish(*id);
    }
    return Refusal::exists;
}

/// Reserves a place for one more connection, if need be by evicting one or ending expired ones. On success
/// the new connection is already counted in `open_`.
bool Table::Session::make_room() {
    if (table_.open_++ < table_.max_) return true;
    const std::size_t words = (table_.extent() + 63) / 64;
    constexpr std::size_t max_bitmap_words = 256, max_sweep = 64;
    std::size_t hand = table_.eviction_hand_.load(std::memory_order_relaxed);
    bool found = false;
    for (std::size_t step = 0; words != 0 && step < std::min(words + 1, max_bitmap_words) && !found; ++step) {
        hand %= 64 * words;
        const std::uint64_t ahead = table_.evictable_[hand / 64] >> hand % 64;
        hand = ahead != 0 ? hand + std::countr_zero(ahead) + 1 : (hand | 63) + 1;
        found = ahead != 0 && evict(handle_of({static_cast<ConnectionId>(hand - 1)}));
    }
    table_.eviction_hand_.store(hand, std::memory_order_relaxed);
    if (!found) sweep(max_sweep);
    if (found || table_.open_ <= table_.max_) return true;
    --table_.open_;
    return false;
}

void Table::Session::release_port(const Tuple& from, const Tuple& to) {
    table_.ports_.release(table_.ports_.endpoint_of(from, to), to.sport());
}

// Each of two workers that race for a tuple inserts it before looking for a clash, so at least one sees the
// other. A connection that has ended does not clash, though its worker may not have taken it out of the index
// yet.
std::optional<Handle> Table::Session::publish(ConnectionId id, std::optional<packet::InterfaceId> in) {
    Connection& connection = table_.pool_[id];
    connection.start = {now_, in};
    table_.clear_usage(id);
    const std::uint32_t ended = connection.life, publishing = ended + 2, open = ended + 3;
    connection.life.store(publishing, std::memory_order_relaxed);  // The insertion orders this store.
    for (const Direction direction : {original, reply}) {
        const Tuple tuple = connection.tuple(direction);
        const auto clashes = [&](TupleRef ref) {
            const Connection& found = table_.pool_[ref.id];
            return ref.id != id && found.has_tuple(ref.direction, tuple) && !found.has_ended();
        };
        const TupleIndex::Hash place = hash(tuple);
        if (!table_.index_.insert(place, {id, direction}) || table_.index_.find(place, clashes)) {
            connection.life = open + 1;
            return std::nullopt;
        }
    }
    const Handle handle{static_cast<std::uint32_t>(id) * 2, open};
    // No other thread can change or end the connection yet, so this is its first event in the ring.
    report(Event::Kind::opened, handle);
    connection.life.store(open, std::memory_order_release);
    table_.update_evictable_bit(id);
    counts().opened.add(1);
    return handle;
}

[[gnu::noinline]] void Table::Session::unpublish(ConnectionId id) {
    const Connection& connection = table_.pool_[id];
    for (const Direction direction : {original, reply})
        table_.index_.erase(hash(connection.tuple(direction)), {id, direction});
    if (connection.has(Connection::holds_port))
        release_port(connection.tuple(original), connection.tuple(reply).reversed());
    table_.update_evictable_bit(id);
    table_.pool_.retire(thread_, id);
    --table_.open_;
}

[[gnu::noinline]] bool Table::Session::end(Handle handle) {
    if (!handle.is_set() || !(*this)[handle].life.compare_exchange_strong(handle.life, handle.life + 1))
        return false;
    report(Event::Kind::ended, handle);
    if (HostCounts* hosts = table_.host_counts()) hosts->release(handle.id());
    unpublish(handle.id());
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

[[gnu::noinline]] void Table::Session::sweep(std::size_t count) {
    const std::size_t extent = table_.extent();
    count = std::min(count, extent);
    for (std::size_t at = table_.sweep_hand_.fetch_add(count, std::memory_order_relaxed); count-- != 0;
         ++at) {
        const Handle handle = handle_of({static_cast<ConnectionId>(at % extent)});
        if (handle.is_set() && (*this)[handle].has_expired(now_)) expire(handle);
    }
}

}  // namespace sluice::conntrack
