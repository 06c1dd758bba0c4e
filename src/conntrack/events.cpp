// How the table reports openings and endings to its readers.

#include <bit>

#include "sluice/conntrack/table.hpp"

namespace sluice::conntrack {

[[gnu::noinline]] void Table::Session::push_event(Event::Kind kind, Handle handle, unsigned readers) const {
    const Connection& connection = (*this)[handle];
    const Event event{.time = now_,
                      .handle = {handle.id_and_direction - handle.direction(), handle.life},
                      .tuples = {connection.tuple(original), connection.tuple(reply)},
                      .start = connection.start,
                      .usage = table_.usage_of(handle.id()),
                      .kind = kind};
    for (; readers != 0; readers &= readers - 1) table_.event_rings_[std::countr_zero(readers)]->push(event);
}

// A ring outlives its reader, because a worker may still be pushing to it.
std::shared_ptr<EventRing> Table::follow_events(unsigned slots) {
    const std::lock_guard lock{control_mutex_};
    const auto place = static_cast<unsigned>(std::countr_one(event_readers_.load()));
    if (place == most_event_readers) return nullptr;
    std::unique_ptr<EventRing>& ring = event_rings_[place];
    if (!ring) ring = std::make_unique<EventRing>(slots);
    for (Event stale{}; ring->pop({&stale, 1}) != 0;) {
    }
    ring->take_missed();
    event_readers_ |= 1U << place;
    return {ring.get(), [this, place](EventRing* /*ring*/) { event_readers_ &= ~(1U << place); }};
}

}  // namespace sluice::conntrack
