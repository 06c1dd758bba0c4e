// The input is a run of IP packets, each behind a byte that gives its length. All are of one connection.

#include <vector>

#include "sluice/conntrack/connection.hpp"
#include "sluice/conntrack/translate.hpp"
#include "sluice/packet/checksum.hpp"
#include "support/linux_tcp_states.hpp"
#include "support/lockstep_connection.hpp"
#include "target.hpp"

namespace sluice::fuzz {
namespace {

using namespace conntrack;
using packet::Family;

/// Over the transport header and all after it, so that an ICMP error's quote counts.
std::uint16_t transport_sum(const packet::FlowKey& key, const Datagram& datagram) {
    packet::Checksum sum;
    if (key.protocol != packet::Protocol::icmp) sum.add_pseudo_header(key.src(), key.dst(), key.protocol, 0);
    return sum.add(datagram.transport).value() % 0xffff;
}

/// Linux leaves its table of states for the last ACK of a simultaneous open, and for the answer to an ignored
/// SYN.
bool may_follow(std::string_view before, std::string_view after, std::uint8_t flags, Direction direction) {
    const std::string_view next = test::linux_tcp_transition(before, flags, direction == reply);
    return after == before || after == next || (next == "syn_recv" && after == "established") ||
           (next == "ignored" && after == "syn_recv");
}

void track(test::LockstepConnection& both, const Tuple& tuple, const Datagram& datagram, Time now) {
    const Connection& connection = both.general();
    const Direction direction = tuple == connection.tuple(original) ? original : reply;
    const std::string_view state = connection.state_name();
    const Time expires = connection.expires;
    const bool was_replied = connection.has(Connection::replied), was_evictable = connection.is_evictable();
    const Effect effect = both.track(direction, datagram, now);
    require(both.difference().empty(), "the fast path does what the general one does");
    const bool is_same = connection.state_name() == state &&
                         connection.has(Connection::replied) == was_replied &&
                         connection.is_evictable() == was_evictable;
    require(is_same || effect == Effect::new_status, "the table is told of each change of status");
    require(effect != Effect::invalid || Time{connection.expires} == expires,
            "an invalid packet renews nothing");
    require(direction == reply || connection.has(Connection::replied) == was_replied, "only a reply answers");
    if (tuple.protocol == packet::Protocol::tcp && !is_same)
        require(may_follow(state, connection.state_name(), datagram.transport[packet::tcp::flags], direction),
                "TCP's state changes as on Linux");
    if (effect == Effect::ends || effect == Effect::reopens) both.reset({}, {}, now);
}

void try_packet(std::vector<std::uint8_t> bytes, test::LockstepConnection& connection, Time now) {
    const Family family = bytes[0] >> 4 == 6 ? Family::ipv6 : Family::ipv4;
    const packet::ParsedIp parsed = packet::parse_ip(family, bytes, bytes.size(), packet::Origin::capture);
    if (parsed.fate != packet::Fate::forward) return;
    const packet::FlowKey& key = parsed.summary.key;
    const Datagram datagram = Datagram::of(parsed.summary, bytes);
    require(datagram.transport.size() == Datagram::of(parsed, bytes).transport.size() &&
                datagram.is_fragment == parsed.fragment,
            "the shortcut finds what the parser does");
    const Identity identity = identify(key, datagram);
    if (identity.role == Role::none) return;
    const bool opens = may_open(identity, datagram);
    if (opens && connection.general().protocol != key.protocol)
        connection.reset(identity.tuple, identity.tuple, now);
    if (identity.role != Role::error && connection.general().protocol == key.protocol)
        track(connection, identity.tuple, datagram, now);

    Tuple to = identity.tuple;
    to.src_head += 0x01020304;
    to.dst_head ^= 0xffff;
    if (identity.role == Role::request || key.protocol == packet::Protocol::tcp) ++to.sport_be;
    const std::uint16_t sum = transport_sum(key, datagram);
    translate(datagram, to);
    const packet::FlowKey after = Datagram::parse(family, bytes).summary.key;
    require(identify(after, datagram).tuple == to, "a translated packet has the new tuple");
    if (identity.role != Role::plain ||
        (key.protocol == packet::Protocol::tcp && datagram.transport.size() >= packet::tcp::size))
        require(transport_sum(after, datagram) == sum, "its checksum is as right as it was");
}

}  // namespace

void try_input(packet::Bytes input) {
    test::LockstepConnection connection;
    for (Time now{}; input.size() > 1; now += std::chrono::seconds{1}) {
        const packet::Bytes bytes = input.subspan(1, std::min<std::size_t>(input[0], input.size() - 1));
        if (!bytes.empty()) try_packet({bytes.begin(), bytes.end()}, connection, now);
        input = input.subspan(1 + bytes.size());
    }
}

}  // namespace sluice::fuzz
