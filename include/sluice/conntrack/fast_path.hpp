#pragma once

#include <algorithm>

#include "sluice/arch/scalar.hpp"
#include "sluice/conntrack/connection.hpp"

/// The part of Connection::track() that nearly all packets take. It is here so that a loop over a burst can
/// inline it.
namespace sluice::conntrack {

inline constexpr unsigned tcp_window_offset = 14;
inline constexpr std::uint32_t min_ack_window = 66'000;
inline constexpr Time established_timeout = std::chrono::days{5}, unacked_timeout = std::chrono::seconds{300};

/// This function and the next compare TCP sequence numbers, which wrap around.
inline bool seq_before(std::uint32_t a, std::uint32_t b) {
    return static_cast<std::int32_t>(a - b) < 0;
}
inline std::uint32_t seq_max(std::uint32_t a, std::uint32_t b) {
    return seq_before(a, b) ? b : a;
}

/// Tracks an ACK that lies inside the windows of an established connection. For any other segment it changes
/// nothing, and returns false.
[[gnu::always_inline]] inline bool pass_tcp(Connection& connection, Direction direction,
                                            const Datagram& datagram, Time now) {
    using namespace packet;
    const std::uint8_t* header = datagram.transport.data();
    if (datagram.transport.size() < tcp::size) return false;
    const std::uint32_t size = (header[tcp::data_offset] >> 4U) * 4U;
    if (size - tcp::size > datagram.transport_length - tcp::size ||
        (header[tcp::flags] & (tcp_fin | tcp_syn | tcp_rst | tcp_ack)) != tcp_ack ||
        connection.tcp_state.load(std::memory_order_relaxed) != TcpState::established)
        return false;
    const unsigned status = connection.status.load(std::memory_order_relaxed);
    TcpSide& sender = arch::in_register(connection.sides[direction]);
    TcpSide& receiver = arch::in_register(connection.sides[other(direction)]);
    const std::uint32_t end = load_be32(header + tcp::sequence) + datagram.transport_length - size;
    if ((status & Connection::assured) == 0) [[unlikely]] {
        // Only a connection that was picked up in mid-stream, and has had no reply, stays on the fast path.
        if (direction == reply || status != Connection::liberal || receiver.max_window != 0) return false;
        sender.last_kind = TcpSide::Kind::ack;
        sender.last_end = end;
        connection.expire_at(now + unacked_timeout);
        return true;
    }
    if (!sender.has_acked || TcpSide::Kind{receiver.last_kind} == TcpSide::Kind::ignored_syn) return false;
    const std::uint32_t old_end = sender.end;
    if (seq_before(sender.max_end, end) || seq_before(end, old_end - receiver.max_window)) return false;
    const unsigned scale = sender.scale;
    const std::uint32_t window = std::uint32_t{load_be16(header + tcp_window_offset)}
                                 << ((scale | receiver.scale) < TcpSide::no_scale ? scale : 0);
    const std::uint32_t ack = load_be32(header + tcp::acknowledgment);
    const std::uint32_t acked_end = receiver.end, max_window = sender.max_window;
    if (acked_end - ack > std::max(max_window, min_ack_window) || window == 0) return false;

    sender.last_kind = TcpSide::Kind::ack;
    sender.last_end = end;
    sender.max_window = std::max(max_window, window);
    receiver.max_end = seq_max(receiver.max_end, ack + window);
    const std::uint32_t new_end = seq_max(old_end, end), max_ack = seq_max(sender.max_ack, ack);
    sender.end = new_end;
    sender.max_ack = max_ack;
    const bool is_unacked =
        !connection.has(Connection::liberal) && ((new_end ^ receiver.max_ack) | (acked_end ^ max_ack)) != 0;
    connection.expire_at(now + Time{is_unacked ? unacked_timeout.count() : established_timeout.count()});
    return true;
}

inline bool has_valid_udp_length(const Datagram& datagram) {
    if (datagram.transport.size() < packet::udp::size) return false;
    const unsigned length = packet::load_be16(&datagram.transport[packet::udp::length]);
    return length >= packet::udp::size && (length <= datagram.transport_length || datagram.is_fragment);
}

inline std::uint32_t milliseconds_of(Time time) {
    return std::chrono::duration_cast<std::chrono::milliseconds>(time).count();
}

/// Linux's default timeout, or with NAT the shortest that RFC 4787 (REQ-5) allows.
inline Time udp_timeout(const Connection& connection, Time now) {
    constexpr std::uint32_t stream_after = 2000;
    const bool is_long = connection.has(Connection::translated) ||
                         (connection.has(Connection::replied) &&
                          milliseconds_of(now) - connection.sides[0].end > stream_after);
    return std::chrono::seconds{is_long ? 120 : 30};
}

/// Tracks a TCP or UDP packet that changes neither its connection's state nor its status. For any other
/// packet it changes nothing, and returns false.
[[gnu::always_inline]] inline bool track_fast(Connection& connection, Direction direction,
                                              const Datagram& datagram, Time now) {
    if (connection.protocol == packet::Protocol::tcp) return pass_tcp(connection, direction, datagram, now);
    if (connection.protocol != packet::Protocol::udp || !has_valid_udp_length(datagram) ||
        connection.is_answered(direction) != connection.has(Connection::replied))
        return false;
    connection.expire_at(now + udp_timeout(connection, now));
    return true;
}

}  // namespace sluice::conntrack
