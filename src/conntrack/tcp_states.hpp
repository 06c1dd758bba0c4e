#pragma once

#include "sluice/conntrack/connection.hpp"

/// TCP's state transitions, as in Linux's conntrack.
namespace sluice::conntrack {

/// Two results of next_state() that are not states. An `ignored` segment passes and changes no state, and a
/// `refused` segment is invalid.
inline constexpr auto ignored = static_cast<TcpState>(10), refused = static_cast<TcpState>(11);

constexpr TcpState after_syn(TcpState state, Direction direction) {
    using enum TcpState;
    if (state == time_wait || state == syn_sent2) return state == time_wait ? syn_sent : state;
    if (direction == reply) return state == syn_sent ? syn_sent2 : refused;
    return state == none || state == syn_sent || state == close ? syn_sent : ignored;
}

constexpr TcpState after_syn_ack(TcpState state, Direction direction) {
    using enum TcpState;
    if (state == syn_sent2 || state == (direction == reply ? syn_sent : syn_recv)) return syn_recv;
    return direction == reply && state != none ? ignored : refused;
}

constexpr TcpState after_fin(TcpState state) {
    using enum TcpState;
    if (state == syn_recv || state == established) return fin_wait;
    if (state == fin_wait || state == close_wait || state == last_ack) return last_ack;
    return state == time_wait || state == close ? state : refused;
}

constexpr TcpState after_ack(TcpState state, Direction direction) {
    using enum TcpState;
    switch (state) {
        case none: return direction == original ? established : refused;
        case syn_sent:
        case syn_sent2: return direction == original ? refused : ignored;
        case syn_recv: return direction == original ? established : syn_recv;
        case fin_wait: return close_wait;
        case last_ack: return time_wait;
        case established:
        case close_wait:
        case time_wait:
        case close: break;
    }
    return state;
}

constexpr TcpState next_state(TcpState state, TcpSide::Kind kind, Direction direction) {
    using Kind = TcpSide::Kind;
    if (kind == Kind::ack) return after_ack(state, direction);
    if (kind == Kind::rst) return state == TcpState::none ? refused : TcpState::close;
    if (kind == Kind::fin) return after_fin(state);
    return kind == Kind::syn ? after_syn(state, direction) : after_syn_ack(state, direction);
}

}  // namespace sluice::conntrack
