#pragma once

#include "sluice/conntrack/handle.hpp"
#include "sluice/eal/ring.hpp"

namespace sluice::conntrack {

/// A change to a connection, with a copy of what a reader needs, since the connection may be gone by then.
struct Event {
    enum class Kind : std::uint8_t {
        opened,   ///< Its first packet has not been tracked yet, so TCP's state is `none`.
        changed,  ///< It has a new TCP state, or has become `replied` or `assured`.
        ended,    ///< It was reset, reopened, evicted or deleted, or was found to have expired.
    };

    Time time;
    Handle handle;                ///< Of the original direction.
    std::array<Tuple, 2> tuples;  ///< By Direction.
    Kind kind;
    TcpState tcp_state;
    std::uint8_t status;  ///< Bits of Connection::Status.
    std::uint8_t traits;  ///< Bits of Connection::Trait.
};

/// Carries events from all workers to one reader. A worker never waits: when the ring is full, the event is
/// counted and lost.
///
/// A connection's `opened` comes before its other events. Events from different workers have no other order,
/// so a `changed` may follow the `ended`, and so may the `ended` follow a successor's `opened`. The handle
/// tells connections with the same tuples apart.
class EventRing {
public:
    explicit EventRing(unsigned slots) : ring_(slots) {}

    void push(Event::Kind kind, Time now, Handle handle, const Connection& connection);

    /// Fills the front of `events` with the oldest, and returns how many.
    std::size_t pop(std::span<Event> events) { return ring_.pop(events); }
    /// How many events were lost since the last call.
    std::uint64_t take_missed() { return missed_.exchange(0, std::memory_order_relaxed); }

private:
    eal::Ring<Event> ring_;
    std::atomic<std::uint64_t> missed_ = 0;
};

}  // namespace sluice::conntrack
