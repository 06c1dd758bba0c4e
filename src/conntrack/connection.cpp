#include "sluice/conntrack/connection.hpp"

#include "sluice/conntrack/fast_path.hpp"
#include "sluice/conntrack/tcp.hpp"

namespace sluice::conntrack {
namespace {

using namespace std::chrono_literals;
using packet::Protocol;

/// Linux's default timeouts, or with NAT the shortest that RFC 5508 (REQ-2) allows.
Time timeout_of(const Connection& connection, Time now) {
    switch (connection.protocol) {
        case Protocol::udp: return udp_timeout(connection, now);
        case Protocol::icmp:
        case Protocol::icmpv6: return connection.has(Connection::translated) ? 60s : 30s;
        case Protocol::tcp:
        case Protocol::sctp: break;
    }
    return 600s;
}

}  // namespace

void Connection::reset(const Tuple& from, const Tuple& to, std::uint8_t more_traits, Time now) {
    protocol = from.protocol;
    traits = from.flags | (from != to ? translated : 0) | (same_destination(from, to) ? 0 : has_dnat) |
             more_traits;
    tcp_state.store(TcpState::none, std::memory_order_relaxed);
    status.store(0, std::memory_order_relaxed);
    expires = now + 1s;
    heads = {{{from.src_head, from.dst_head, from.sport_be, from.dport_be},
              {to.dst_head, to.src_head, to.dport_be, to.sport_be}}};
    checksum_deltas = {};
    checksum_deltas.addresses.add_change(from.src_head, to.src_head);
    checksum_deltas.addresses.add_change(from.dst_head, to.dst_head);
    for (std::size_t word = 0; has(ipv6) && word < from.src_tail.size(); ++word) {
        checksum_deltas.addresses.add_change(from.src_tail[word], to.src_tail[word]);
        checksum_deltas.addresses.add_change(from.dst_tail[word], to.dst_tail[word]);
    }
    checksum_deltas.with_ports = checksum_deltas.addresses;
    checksum_deltas.with_ports.add_change(packet::load<std::uint32_t>(&from.sport_be),
                                          packet::load<std::uint32_t>(&to.sport_be));
    if (has(ipv6)) tails = {{{from.src_tail, from.dst_tail}, {to.dst_tail, to.src_tail}}};
    for (Memo& memo : memos) memo.clear();
    for (TcpSide& side : sides) reset_side(side);
    if (protocol == Protocol::udp) sides[0].end = milliseconds_of(now);
}

bool Connection::is_evictable() const {
    if (protocol != Protocol::tcp) return !has(replied);
    const TcpState state = tcp_state.load(std::memory_order_relaxed);
    return !has(assured) || state == TcpState::time_wait || state == TcpState::close;
}

bool Connection::changes_only_ports() const {
    const Tuple forth = tuple(original), back = tuple(reply);
    return has(translated) && forth.src() == back.dst() && forth.dst() == back.src();
}

std::string_view Connection::state_name() const {
    constexpr std::array names{"none",       "syn_sent", "syn_recv",  "established", "fin_wait",
                               "close_wait", "last_ack", "time_wait", "close",       "syn_sent2"};
    if (protocol == Protocol::tcp)
        return names.at(static_cast<std::size_t>(tcp_state.load(std::memory_order_relaxed)));
    return has(replied) ? "established" : "new";
}

Effect Connection::track(Direction direction, const Datagram& datagram, Time now) {
    return track_fast(*this, direction, datagram, now) ? Effect::none
                                                       : track_general(direction, datagram, now);
}

Effect Connection::track_general(Direction direction, const Datagram& datagram, Time now) {
    Effect effect = Effect::none;
    if (protocol == Protocol::tcp) {
        effect = track_tcp(*this, direction, datagram, now);
    } else if (protocol == Protocol::udp && !has_valid_udp_length(datagram)) {
        effect = Effect::invalid;
    } else {
        expire_at(now + timeout_of(*this, now));
    }
    if (has(replied) || direction == original || effect > Effect::new_status) return effect;
    set(replied);
    return Effect::new_status;
}

bool may_open(const Identity& identity, const Datagram& datagram) {
    if (identity.role != Role::plain) return identity.role == Role::request;
    if (identity.tuple.protocol == Protocol::tcp) return may_open_tcp(datagram);
    return identity.tuple.protocol != Protocol::udp || has_valid_udp_length(datagram);
}

}  // namespace sluice::conntrack
