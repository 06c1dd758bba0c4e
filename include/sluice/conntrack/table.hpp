#pragma once

#include <functional>
#include <mutex>
#include <variant>

#include "sluice/conntrack/events.hpp"
#include "sluice/conntrack/port_map.hpp"
#include "sluice/conntrack/tuple_index.hpp"
#include "sluice/counters/counters.hpp"

namespace sluice::conntrack {

/// What a new connection's first packet is to become. Its source port may change too, if it has to.
struct Opening {
    Tuple from;
    Tuple to;
    bool masquerades = false;
};

enum class Refusal : std::uint8_t {
    table_full,
    no_port,
    exists,  ///< Another worker has just opened it, from the other end.
};

/// The connections of all workers. No worker ever waits for another, or allocates.
class Table {
public:
    /// Throws OutOfMemory.
    Table(std::size_t max, std::size_t workers);

    /// A worker's use of the table. What it finds stays readable until this ends, which should be within a
    /// burst.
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
        /// find() in three steps, of which the first two bring in the memory for the next. Take each for a
        /// whole burst. They may miss a connection, or give one that has expired.
        void prefetch_bucket(TupleIndex::Hash hash) const { table_.index_.prefetch(hash); }
        /// Calls `note` with the likeliest Leg, if there is one.
        void prefetch_connection(TupleIndex::Hash hash, auto note) const {
            table_.index_.find(hash, [&](Leg leg) {
                table_.pool_[leg.id].prefetch();
                note(leg);
                return true;
            });
        }
        [[nodiscard]] Handle confirm(Leg leg, const Tuple& tuple) const {
            return table_.pool_[leg.id].has_tuple(leg.direction, tuple) ? handle_of(leg) : Handle{};
        }
        /// An unset handle if there is none.
        Handle find(const Tuple& tuple);

        /// Connection::track(), and what follows from it for the table.
        Effect track(Handle handle, const Datagram& datagram) {
            const Effect effect = (*this)[handle].track(handle.direction(), datagram, now_);
            if (effect == Effect::new_status) note_new_status(handle);
            if (effect == Effect::ends || effect == Effect::reopens) end(handle);
            return effect;
        }

        /// Brings in the memory that open() will most likely need.
        void prefetch_for(const Opening& opening) const {
            prefetch_bucket(hash(opening.to.reversed()));
            if (opening.to.src() != opening.from.src())
                table_.ports_.prefetch(InnerEndpoint{opening.from}, opening.to);
        }
        /// The caller then tracks the first packet.
        std::variant<Handle, Refusal> open(const Opening& opening);
        /// False if it had ended already.
        bool end(Handle handle);
        /// Ends the expired among the next `count` connections.
        void sweep(std::size_t count);

    private:
        [[nodiscard]] Handle handle_of(Leg leg) const {
            const std::uint32_t life = table_.pool_[leg.id].life;
            return {static_cast<std::uint32_t>(leg.id) * 2 + leg.direction, life % 2 != 0 ? life : 0};
        }
        [[nodiscard]] counters::ConntrackCounts<counters::Counter>& counts() const {
            return table_.counts_[static_cast<std::size_t>(thread_)];
        }
        void note_new_status(Handle handle);
        void report(Event::Kind kind, Handle handle) const {
            if (EventRing* events = table_.events_.load(std::memory_order_acquire)) [[unlikely]]
                events->push(kind, now_, handle, (*this)[handle]);
        }
        void expire(Handle handle);
        bool evict(Handle handle);
        bool make_room();
        /// Returns the traits that follow from it, or nothing if no port will do.
        std::optional<std::uint8_t> choose_port(const Tuple& from, Tuple& to);
        /// Nothing if another worker has taken one of its tuples meanwhile.
        std::optional<Handle> publish(ConnectionId id);
        void withdraw(ConnectionId id);

        Table& table_;
        ThreadId thread_;
        Time now_;
    };

    /// How many connections a sweep has to pass to come round.
    [[nodiscard]] std::size_t extent() const { return pool_.used(); }

    /// Spares the workers the page faults of new connections, which can take milliseconds. One other thread
    /// should call it several times a second, and again soon if it returns true.
    bool populate_ahead() { return pool_.populate_ahead(); }

    /// These three are for any thread but the workers.
    [[nodiscard]] counters::ConntrackTotals counts() const;
    void for_each(Time now, const std::function<void(const Connection&)>& visit);
    /// The first call allocates the ring, and from then on the table reports to it. Later calls return the
    /// same ring. `slots` is a power of two.
    EventRing& start_events(unsigned slots);

private:
    struct alignas(64) ThreadCounts : counters::ConntrackCounts<counters::Counter> {};

    void note_evictable(ConnectionId id);

    const std::size_t max_;
    const std::uint64_t seed_;
    std::atomic<EventRing*> events_ = nullptr;  ///< Points into `event_ring_` once that is ready.
    Pool pool_;
    TupleIndex index_;
    PortMap ports_;
    os::ZeroedArray<std::atomic<std::uint64_t>> evictable_;  ///< A bit for each connection.
    std::vector<ThreadCounts> counts_;
    std::mutex reader_;  ///< The last ThreadId is for whoever holds this.
    std::unique_ptr<EventRing> event_ring_;
    alignas(64) std::atomic<std::size_t> open_ = 0;
    std::atomic<std::size_t> eviction_hand_ = 0;
    std::atomic<std::size_t> sweep_hand_ = 0;
};

}  // namespace sluice::conntrack
