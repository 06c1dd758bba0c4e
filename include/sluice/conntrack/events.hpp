#pragma once

#include "sluice/conntrack/handle.hpp"
#include "sluice/eal/ring.hpp"

namespace sluice::conntrack {

/// The packets and IP bytes of a connection, by Direction.
struct Usage {
    std::array<std::uint64_t, 2> packets, bytes;
};

/// The opening or the ending of a connection, with a copy of all that a reader needs, because the connection
/// may be gone by then.
struct Event {
    enum class Kind : std::uint8_t {
        opened,
        ended,  ///< It was reset, reopened, evicted or deleted, or was found to have expired.
    };

    Time time;
    Handle handle;                ///< Of the original direction.
    std::array<Tuple, 2> tuples;  ///< By Direction.
    Start start;
    Usage usage;  ///< Zero unless the table counts it.
    Kind kind;
};

/// Carries events from all workers to one reader. A worker never waits: when the ring is full, the event is
/// counted and lost.
///
/// A connection's `opened` comes before its `ended`. Events from different workers have no other order, so
/// an `ended` may follow the `opened` of a successor with the same tuples. The handle tells the two apart.
class EventRing {
public:
    explicit EventRing(unsigned slots) : ring_(slots) {}

    void push(const Event& event) {
        if (!ring_.push(event)) missed_.fetch_add(1, std::memory_order_relaxed);
    }

    /// Fills the front of `events` with the oldest, and returns how many.
    std::size_t pop(std::span<Event> events) { return ring_.pop(events); }
    /// How many events were lost since the last call.
    std::uint64_t take_missed() { return missed_.exchange(0, std::memory_order_relaxed); }

private:
    eal::Ring<Event> ring_;
    std::atomic<std::uint64_t> missed_ = 0;
};

}  // namespace sluice::conntrack
