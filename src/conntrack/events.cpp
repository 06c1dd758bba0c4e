#include "sluice/conntrack/events.hpp"

namespace sluice::conntrack {

[[gnu::noinline]] void EventRing::push(Event::Kind kind, Time now, Handle handle,
                                       const Connection& connection) {
    const Event event{.time = now,
                      .handle = {handle.id_and_direction - handle.direction(), handle.life},
                      .tuples = {connection.tuple(original), connection.tuple(reply)},
                      .kind = kind,
                      .tcp_state = connection.tcp_state.load(std::memory_order_relaxed),
                      .status = connection.status.load(std::memory_order_relaxed),
                      .traits = connection.traits};
    if (!ring_.push(event)) missed_.fetch_add(1, std::memory_order_relaxed);
}

}  // namespace sluice::conntrack
