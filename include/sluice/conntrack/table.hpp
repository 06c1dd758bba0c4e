#pragma once

#include <array>
#include <functional>
#include <mutex>
#include <variant>

#include "sluice/conntrack/events.hpp"
#include "sluice/conntrack/host_counts.hpp"
#include "sluice/conntrack/port_map.hpp"
#include "sluice/conntrack/record.hpp"
#include "sluice/conntrack/tuple_index.hpp"
#include "sluice/counters/counters.hpp"

namespace sluice::conntrack {

/// Says which gateway a connection is pinned to. The table only stores it.
enum class PinWord : std::uint64_t { none = 0 };

/// The tuple of a new connection's first packet, before and after NAT. The table changes the source port in
/// `to` if that port is taken.
struct Opening {
    Tuple from;
    Tuple to;
    bool masquerades = false;
    bool is_from_router = false;  ///< The sender is Linux, which shares its ports with masqueraded hosts.
    std::optional<config::PortRange> ports;  ///< The range that the source port must lie in.
    bool is_bound_to_ingress = false;        ///< See Connection::bound_to_ingress.
    PinWord pin = PinWord::none;
    std::optional<packet::InterfaceId> in;
};

enum class Refusal : std::uint8_t {
    table_full,
    no_port,
    exists,  ///< Another worker has just opened the connection, from the other end.
};

/// The connections of all workers. No worker ever waits for another, or allocates.
class Table {
    struct UsageCell {
        Relaxed<std::uint64_t> packets, bytes;
    };
    using UsageCells = std::array<UsageCell, 2>;  ///< By Direction.

public:
    static constexpr unsigned most_event_readers = 4;

    /// `threads` is how many ThreadIds will have Sessions. Throws OutOfMemory.
    Table(std::size_t max, std::size_t threads);

    /// A thread's read-side critical section. The connections that it finds stay readable until the session
    /// ends, which should be within one burst.
    class Session {
    public:
        Session(Table& table, ThreadId thread, Time now) : table_(table), thread_(thread), now_(now) {
            table.pool_.enter(thread);
        }
        Session(const Session&) = delete;
        Session& operator=(const Session&) = delete;
        ~Session() { table_.pool_.leave(thread_); }

        [[nodiscard]] Connection& operator[](Handle handle) const { return table_.pool_[handle.id()]; }
        [[nodiscard]] bool is_open(Handle handle) const { return handle.is_open((*this)[handle], now_); }

        [[nodiscard]] TupleIndex::Hash hash(const Tuple& tuple) const {
            return TupleIndex::Hash{packet::keyed_hash(tuple, table_.seed_)};
        }
        /// prefetch_bucket(), prefetch_connection() and confirm() are find() in three steps, each to be run
        /// over a whole burst so that memory accesses overlap. Unlike find(), they may miss a connection, or
        /// return one that has expired.
        void prefetch_bucket(TupleIndex::Hash hash) const { table_.index_.prefetch(hash); }
        /// Calls `note` with the first entry whose tag matches, if there is one.
        void prefetch_connection(TupleIndex::Hash hash, auto note) const {
            table_.index_.find(hash, [&](TupleRef ref) {
                table_.pool_[ref.id].prefetch();
                note(ref);
                return true;
            });
        }
        [[nodiscard]] Handle confirm(TupleRef ref, const Tuple& tuple) const {
            return table_.pool_[ref.id].has_tuple(ref.direction, tuple) ? handle_of(ref) : Handle{};
        }
        /// Returns an unset handle if no open connection has the tuple. It ends an expired connection that
        /// has it.
        Handle find(const Tuple& tuple);

        /// Calls Connection::track(), and then records a new status or ends the connection, as the effect
        /// requires.
        Effect track(Handle handle, const Datagram& datagram) {
            const Effect effect = (*this)[handle].track(handle.direction(), datagram, now_);
            if (effect == Effect::new_status) table_.note_new_status(handle.id());
            if (effect == Effect::ends || effect == Effect::reopens) end(handle);
            return effect;
        }

        /// Counts a packet of `bytes` under its connection, once start_counting() has been called. It uses no
        /// locked instruction, since the packets of one direction stay on one worker.
        void count(Handle handle, std::uint32_t bytes) const {
            UsageCells* const usage = table_.usage_.load(std::memory_order_acquire);
            if (usage == nullptr) return;
            auto& [packets, all_bytes] = usage[static_cast<std::size_t>(handle.id())][handle.direction()];
            packets = packets + 1;
            all_bytes = all_bytes + bytes;
        }

        /// Prefetches the memory that open() will most likely need.
        void prefetch_for(const Opening& opening) const {
            prefetch_bucket(hash(opening.to.reversed()));
            if (opening.to.src() != opening.from.src())
                table_.ports_.prefetch(table_.ports_.endpoint_of(opening.from, opening.to));
        }
        /// Chooses the source port and inserts the connection. The caller then tracks the first packet.
        std::variant<Handle, Refusal> open(const Opening& opening);
        /// Inserts a connection that another table has, with the ports that it has there. Returns nothing if
        /// the table is full, or another connection has one of its tuples.
        std::optional<Handle> adopt(const Record& record, bool masquerades);
        /// Gives a connection the state that it has in another table. TCP's windows are then learnt afresh.
        void follow(Handle handle, const Record& record);
        /// Returns false if the connection had already ended.
        bool end(Handle handle);
        /// Looks at the next `count` connections, and ends those that have expired.
        void sweep(std::size_t count);

    private:
        [[nodiscard]] Handle handle_of(TupleRef ref) const {
            const std::uint32_t life = table_.pool_[ref.id].life;
            return {static_cast<std::uint32_t>(ref.id) * 2 + ref.direction, life % 2 != 0 ? life : 0};
        }
        [[nodiscard]] counters::ConntrackCounts<counters::Counter>& counts() const {
            return table_.counts_[static_cast<std::size_t>(thread_)];
        }
        void report(Event::Kind kind, Handle handle) const {
            if (const unsigned readers = table_.event_readers_.load(std::memory_order_acquire)) [[unlikely]]
                push_event(kind, handle, readers);
        }
        void push_event(Event::Kind kind, Handle handle, unsigned readers) const;
        void expire(Handle handle);
        bool evict(Handle handle);
        bool make_room();
        /// The connection that would get the replies to `to`, if there is one.
        Handle find_rival(const Tuple& from, const Tuple& to);
        /// Whether the replies to `to` are free for a new connection, if need be by evicting an unasked one.
        bool claim_reply(const Tuple& from, const Tuple& to);
        /// Sets the source port of `to`. Returns the traits that the choice gives the connection, or nothing
        /// if no port is free.
        std::optional<std::uint8_t> choose_port(const Opening& opening, Tuple& to);
        /// The same for a connection that gets no port to itself: it takes any that is free towards its peer.
        std::optional<std::uint8_t> share_port(const Opening& opening, Tuple& to);
        /// Tries one batch of random ports, and takes a free one or else that of an evictable connection.
        bool try_ports(const Opening& opening, Tuple& to, unsigned first_attempt);
        void release_port(const Tuple& from, const Tuple& to);
        /// Inserts both tuples and marks the connection as open. Returns nothing if another worker has taken
        /// either tuple meanwhile.
        std::optional<Handle> publish(ConnectionId id, std::optional<packet::InterfaceId> in);
        /// Takes a connection out of the index, and releases its port and its memory.
        void unpublish(ConnectionId id);

        Table& table_;
        ThreadId thread_;
        Time now_;
    };

    /// The number of connections that one full sweep looks at.
    [[nodiscard]] std::size_t extent() const { return pool_.used(); }

    /// Spares the workers the page faults of new connections, which can take milliseconds. One other thread
    /// should call it several times a second, and again soon if it returns true.
    bool populate_ahead() { return pool_.populate_ahead(); }

    /// Null until start_host_counts() has been called.
    [[nodiscard]] HostCounts* host_counts() const { return host_counts_.load(std::memory_order_acquire); }
    /// Allocates the counts for `over_connections`, unless they exist. One thread at a time may call it.
    void start_host_counts();

    /// A thread that has no Session may read only the atomic members of the result.
    [[nodiscard]] const Connection& peek(ConnectionId id) const { return pool_[id]; }
    /// The array of pins takes memory only once a config has a `via` rule.
    [[nodiscard]] Relaxed<PinWord>& pin(ConnectionId id) const { return pins_[static_cast<std::size_t>(id)]; }

    /// Any thread but a worker may call the rest.
    [[nodiscard]] counters::ConntrackTotals counts() const;
    /// Visits a copy of each open connection. It holds nothing up, however long `visit` takes.
    void for_each(Time now, const std::function<void(Handle, const Connection&)>& visit) const;
    /// Nothing if the connection has ended or expired. It needs no Session.
    [[nodiscard]] std::optional<Record> record_of(Handle handle, Time now) const;
    /// Ends connections, and returns how many of them were still open.
    std::size_t end(std::span<const Handle> handles, Time now);

    /// Makes Session::count() count, from zero for every connection. Throws OutOfMemory.
    void start_counting();
    [[nodiscard]] Usage usage_of(ConnectionId id) const;

    /// Returns a ring that gets every event until the result is destroyed, which must happen before the table
    /// is. Null if there are `most_event_readers` already. `slots` is a power of two.
    std::shared_ptr<EventRing> follow_events(unsigned slots);

private:
    struct alignas(64) ThreadCounts : counters::ConntrackCounts<counters::Counter> {};

    static constexpr unsigned ports_in_batch = 8;

    void update_evictable_bit(ConnectionId id);
    void note_new_status(ConnectionId id);
    void clear_usage(ConnectionId id) const;
    /// Returns false if the connection has ended or expired.
    bool copy(Handle handle, Time now, Connection& to) const;

    const std::size_t max_;
    const std::uint64_t seed_;
    std::atomic<unsigned> event_readers_ = 0;         ///< A bit for each of `event_rings_` that has a reader.
    std::atomic<UsageCells*> usage_ = nullptr;        ///< Points into `usage_memory_` once that is ready.
    std::atomic<HostCounts*> host_counts_ = nullptr;  ///< Points into `owned_host_counts_`.
    std::unique_ptr<HostCounts> owned_host_counts_;
    Pool pool_;
    TupleIndex index_;
    PortMap ports_;
    /// How many searches for a shared port have failed in a row, by a hash of the NAT address and the peer.
    std::array<std::atomic<std::uint8_t>, 4096> failed_searches_{};
    os::ZeroedArray<std::atomic<std::uint64_t>> evictable_;  ///< A bit for each connection.
    os::ZeroedArray<Relaxed<PinWord>> pins_;
    std::vector<ThreadCounts> counts_;
    const ThreadId control_thread_;  ///< Used by end(), under `control_mutex_`.
    std::mutex control_mutex_;
    std::array<std::unique_ptr<EventRing>, most_event_readers> event_rings_;
    std::optional<os::ZeroedArray<UsageCells>> usage_memory_;
    alignas(64) std::atomic<std::size_t> open_ = 0;
    std::atomic<std::size_t> eviction_hand_ = 0;
    std::atomic<std::size_t> sweep_hand_ = 0;
};

}  // namespace sluice::conntrack
