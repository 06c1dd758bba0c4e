// How connections get out of the table and into it, other than by packets.

#include <algorithm>
#include <thread>

#include "sluice/conntrack/fast_path.hpp"
#include "sluice/conntrack/table.hpp"
#include "sluice/conntrack/tcp.hpp"

namespace sluice::conntrack {
namespace {

/// A worker may be rewriting `from`, which the caller finds out afterwards.
[[gnu::no_sanitize_thread]] void copy_unsynchronized(const Connection& from, Connection& to) {
    const auto* source = reinterpret_cast<const volatile unsigned char*>(&from);
    auto* target = reinterpret_cast<unsigned char*>(&to);
    for (std::size_t at = 0; at < sizeof from; ++at) target[at] = source[at];
    std::atomic_thread_fence(std::memory_order_acquire);
}

void take_state(Connection& connection, const Record& record, Time now) {
    if (record.replied) connection.set(Connection::replied);
    if (connection.protocol == packet::Protocol::tcp) {
        TcpState state = record.tcp_state.value_or(connection.tcp_state);
        if (state == TcpState::none) state = TcpState::established;
        connection.set(Connection::liberal);
        if (record.assured) connection.set(Connection::assured);
        if (state >= TcpState::fin_wait && state <= TcpState::time_wait) connection.set(Connection::closing);
        connection.status &= ~Connection::restarted;
        connection.tcp_state = state;
        for (TcpSide& side : connection.sides) reset_side(side);
    } else if (record.assured) {
        // A UDP connection that is this old gets a stream's timeout.
        connection.sides[0].end = milliseconds_of(now - std::chrono::minutes{1});
    }
    connection.expires = now + record.time_left;
}

}  // namespace

// A Session here would stop the reuse of ended connections whenever this thread was preempted. So `life`
// serves as a seqlock: a connection is rewritten only after its `life` has changed.
bool Table::copy(Handle handle, Time now, Connection& to) const {
    const Connection& connection = pool_[handle.id()];
    if (handle.life % 2 == 0 || !handle.is_open(connection, now)) return false;
    copy_unsynchronized(connection, to);
    return connection.life == handle.life;
}

void Table::for_each(Time now, const std::function<void(Handle, const Connection&)>& visit) const {
    Connection each;
    for (std::uint32_t id = 0; id < extent(); ++id)
        if (const Handle handle{id * 2, pool_[ConnectionId{id}].life}; copy(handle, now, each))
            visit(handle, each);
}

std::size_t Table::end(std::span<const Handle> handles, Time now) {
    const std::lock_guard lock{control_mutex_};
    const auto ended = std::ranges::count_if(
        handles, [&](Handle handle) { return Session{*this, control_thread_, now}.end(handle); });
    // Their memory is freed only at the end of a session of this thread, and no other may come for a long
    // time.
    while (pool_.has_retired(control_thread_)) {
        std::this_thread::sleep_for(std::chrono::microseconds{100});
        const Session idle{*this, control_thread_, now};
    }
    return ended;
}

std::optional<Record> Table::record_of(Handle handle, Time now) const {
    Connection connection;
    if (!copy(handle, now, connection)) return std::nullopt;
    const bool is_tcp = connection.protocol == packet::Protocol::tcp;
    return Record{.tuples = {connection.tuple(original), connection.tuple(reply)},
                  .time_left = Time{connection.expires} - now,
                  .tcp_state = is_tcp ? std::optional{connection.tcp_state.load()} : std::nullopt,
                  .replied = connection.has(Connection::replied),
                  .assured = connection.has(is_tcp ? Connection::assured : Connection::replied)};
}

std::optional<Handle> Table::Session::adopt(const Record& record, bool masquerades) {
    const Tuple from = record.tuples[original], to = record.tuples[reply].reversed();
    if (!make_room()) return std::nullopt;
    const std::optional<ConnectionId> id = table_.pool_.take();
    if (!id) {
        --table_.open_;
        return std::nullopt;
    }
    const bool holds_port = to.src() != from.src() && has_port_to_change(from) &&
                            table_.ports_.hold(table_.ports_.endpoint_of(from, to), to.sport());
    Connection& connection = table_.pool_[*id];
    connection.reset(from, to,
                     (holds_port ? Connection::holds_port : 0) | (masquerades ? Connection::masqueraded : 0),
                     now_);
    take_state(connection, record, now_);
    if (table_.pin(*id) != PinWord::none) table_.pin(*id) = PinWord::none;
    const std::optional<Handle> handle = publish(*id, std::nullopt);
    if (!handle) unpublish(*id);
    return handle;
}

void Table::Session::follow(Handle handle, const Record& record) {
    take_state((*this)[handle], record, now_);
    table_.note_new_status(handle.id());
}

}  // namespace sluice::conntrack
