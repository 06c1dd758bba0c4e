#include "sluice/datapath/track.hpp"

#include "sluice/classify/steering.hpp"
#include "sluice/conntrack/fast_path.hpp"
#include "sluice/conntrack/tcp.hpp"
#include "sluice/datapath/tracking/opening_filter.hpp"

namespace sluice::datapath {

using config::ConnectionState;
using conntrack::Connection;
using conntrack::Datagram;
using conntrack::Handle;
using conntrack::Role;
using packet::Family;
using packet::FlowKey;
using packet::Protocol;

namespace {

/// conntrack::plain_tuple() for a key that is known to be IPv4 and to have ports. With the flags a constant,
/// hashing it takes half the instructions.
conntrack::Tuple ipv4_tuple(const FlowKey& key) {
    constexpr std::uint64_t ports_and_protocol = 0xff'ffff'ffff;
    const auto head = packet::load<std::array<std::uint64_t, 2>>(&key);
    return std::bit_cast<conntrack::Tuple>(
        std::array<std::uint64_t, 5>{head[0], head[1] & ports_and_protocol});
}

/// Takes packets for as long as they are TCP or UDP of that family with no options, and no fragments. It
/// gives each the state of a packet without a connection, and adds those whose state that changes to
/// `changed`. Returns the rest of `packets`.
template <Family Version>
[[gnu::noinline]] BurstMask note_plain_absent(Burst& burst, BurstMask packets, BurstMask& changed) {
    BurstMask invalid = 0, differing = 0, sctp = 0, left = packets;
    for (; left != 0; left &= left - 1) {
        const std::size_t i = first_packet(left);
        const packet::Summary& summary = burst.summaries[i];
        const std::span bytes = ip_bytes(summary, burst.frames[i]);
        const std::uint32_t length = summary.ip_length;
        if (bytes.size() < length || (Version == Family::ipv6 && !summary.key.has(FlowKey::ipv6)) ||
            !Datagram::is_plain(Version, summary.key, bytes.data())) [[unlikely]]
            break;
        const Protocol protocol = summary.key.protocol;
        const auto datagram = [&] { return Datagram::plain(Version, bytes.first(length), length); };
        ConnectionState state = ConnectionState::unanswered;
        if (protocol == Protocol::udp ? !has_valid_udp_length(datagram())
                                      : protocol == Protocol::tcp && !may_open_tcp(datagram())) [[unlikely]] {
            state = ConnectionState::invalid;
            invalid |= bit_of(i);
        }
        if (protocol != Protocol::tcp && protocol != Protocol::udp) [[unlikely]]
            sctp |= bit_of(i);
        differing |= BurstMask{std::exchange(burst.states[i], state) != state} << i;
    }
    burst.marks.opening |= packets & ~left & ~invalid;
    burst.marks.plain |= packets & ~left & ~sctp;
    changed |= differing;
    return left;
}

}  // namespace

BurstMask Tracker::track(Burst& burst, BurstMask packets) {
    Burst::Marks& marks = burst.marks;
    const BurstMask untracked = packets & ~marks.tracked;
    if (untracked == 0) return packets;
    // A cached denial, or a verdict from the slow path, was made for a packet without a connection.
    const BurstMask had_verdict = untracked & marks.resolved;
    marks.opening &= ~untracked;

    const BurstMask absent = find_connections(burst, untracked);
    BurstMask left = (untracked & ~absent) | note_absent(burst, absent);
    for (left = follow_fast(burst, left); left != 0; left = follow_fast(burst, left & (left - 1))) {
        const std::size_t i = first_packet(left);
        if (!burst.summaries[i].key.has(FlowKey::later_fragment)) {
            follow_general(burst, i);
            continue;
        }
        marks.later_fragments |= bit_of(i);
        // A first fragment of this same burst has to be judged before its later ones.
        const bool may_follow = (marks.first_fragments & packets & first_packets(i)) == 0;
        if (may_follow && !follow_first_fragment(burst, i)) packets &= ~bit_of(i);
    }
    if ((had_verdict & marks.tracked) != 0) forget_verdicts(burst, had_verdict & marks.tracked);
    marks.opening &= ~marks.denied;
    take_from_connections(burst, untracked & marks.has_connection);
    return packets;
}

// Each loop prefetches for a later one: first the buckets of the misses, then all the connections.
[[gnu::noinline, gnu::flatten]] BurstMask Tracker::find_connections(Burst& burst, BurstMask packets) {
    const Session& session = *session_;
    Connection* const first = &session[{}];
    const BurstMask named = packets & burst.marks.hits & ~burst.marks.resolved;
    const BurstMask denied = packets & burst.marks.hits & burst.marks.resolved;
    const auto is_ipv4_with_ports = [](const FlowKey& key) {
        return (key.flags & (FlowKey::has_ports | FlowKey::ipv6)) == FlowKey::has_ports;
    };
    BurstMask others = 0, portless = 0, suggested = 0;
    const auto search = [&](std::size_t i, conntrack::TupleIndex::Hash hash) {
        session.prefetch_connection(hash, [&](conntrack::TupleRef candidate) {
            candidates_[i] = candidate;
            suggested |= bit_of(i);
        });
    };
    ByPacket<conntrack::TupleIndex::Hash> hashes;
    for_each_packet(packets & ~burst.marks.hits, [&](std::size_t i) {
        const FlowKey& key = burst.summaries[i].key;
        if (is_ipv4_with_ports(key)) [[likely]]
            return session.prefetch_bucket(hashes[i] = session.hash(ipv4_tuple(key)));
        others |= bit_of(i);
    });
    // The bucket of a flow with a cached denial was read a moment ago, so it needs no prefetch.
    for_each_packet(denied, [&](std::size_t i) {
        const FlowKey& key = burst.summaries[i].key;
        if (is_ipv4_with_ports(key)) [[likely]]
            return search(i, session.hash(ipv4_tuple(key)));
        others |= bit_of(i);
    });
    for_each_packet(others, [&](std::size_t i) {
        const FlowKey& key = burst.summaries[i].key;
        session.prefetch_bucket(hashes[i] = session.hash(conntrack::plain_tuple(key)));
        portless |= BurstMask{!key.has(FlowKey::has_ports)} << i;
    });
    unset_handles(burst, portless);
    for_each_packet(named, [&](std::size_t i) {
        const auto handle = std::bit_cast<Handle>(burst.entries[i]);
        burst.handles[i] = handle;
        (burst.connections[i] = first + static_cast<std::size_t>(handle.id()))->prefetch();
    });
    const BurstMask sought = packets & ~named & ~portless;
    for_each_packet(sought & (~denied | others), [&](std::size_t i) { search(i, hashes[i]); });
    for_each_packet(suggested, [&](std::size_t i) {
        burst.handles[i] = session.confirm(candidates_[i], conntrack::plain_tuple(burst.summaries[i].key));
        burst.connections[i] = &session[burst.handles[i]];
    });
    return sought & ~suggested;
}

BurstMask Tracker::note_absent(Burst& burst, BurstMask packets) const {
    BurstMask changed = 0, unusual = 0;
    while (packets != 0) {
        const BurstMask before = packets;
        packets = burst.summaries[first_packet(packets)].key.has(FlowKey::ipv6)
                      ? note_plain_absent<Family::ipv6>(burst, packets, changed)
                      : note_plain_absent<Family::ipv4>(burst, packets, changed);
        if (packets != before) continue;
        unusual |= packets & -packets;
        packets &= packets - 1;
    }
    if ((changed & burst.marks.resolved) != 0) forget_verdicts(burst, changed & burst.marks.resolved);
    unset_handles(burst, unusual);
    return unusual;
}

// The fast loop reads a packet's connection before it sees that the handle is unset.
void Tracker::unset_handles(Burst& burst, BurstMask packets) const {
    for_each_packet(packets,
                    [&](std::size_t i) { burst.connections[i] = &(*session_)[burst.handles[i] = {}]; });
}

void Tracker::note_no_connection(Burst& burst, std::size_t i, bool may_open) {
    const ConnectionState state = may_open ? ConnectionState::unanswered : ConnectionState::invalid;
    if (std::exchange(burst.states[i], state) != state) forget_verdicts(burst, bit_of(i));
    if (may_open) burst.marks.opening |= bit_of(i);
}

void Tracker::forget_verdicts(Burst& burst, BurstMask packets) const {
    Burst::Marks& marks = burst.marks;
    for_each_packet(packets & marks.has_dnat,
                    [&](std::size_t i) { burst.reroute(i) = burst.summaries[i].key; });
    for (BurstMask* mark : {&marks.hits, &marks.denied, &marks.resolved, &marks.fresh, &marks.has_dnat})
        *mark &= ~packets;
}

BurstMask Tracker::follow_fast(Burst& burst, BurstMask packets) const {
    BurstMask left = packets;
    for (std::optional<Family> tried; left != 0;) {
        const Family family = burst.summaries[first_packet(left)].key.family();
        if (std::exchange(tried, family) == family) break;
        left = family == Family::ipv6 ? follow_family<Family::ipv6>(burst, left)
                                      : follow_family<Family::ipv4>(burst, left);
    }
    burst.marks.tracked |= packets & ~left;
    burst.marks.has_connection |= packets & ~left;
    burst.marks.plain |= packets & ~left;
    return left;
}

// This loop does nothing else, so that all that it needs stays in registers.
template <Family Version>
[[gnu::noinline]] BurstMask Tracker::follow_family(Burst& burst, BurstMask packets) const {
    const conntrack::Time now = clock_.flow_time;
    for (; packets != 0; packets &= packets - 1) {
        const std::size_t i = first_packet(packets);
        const packet::Summary& summary = burst.summaries[i];
        const std::span bytes = ip_bytes(summary, burst.frames[i]);
        const std::uint32_t length = summary.ip_length;
        const Handle handle = burst.handles[i];
        Connection& connection = *burst.connections[i];
        if (summary.key.family() != Version || !handle.is_open(connection, now) || bytes.size() < length ||
            !Datagram::is_plain(Version, summary.key, bytes.data()) ||
            !track_fast(connection, handle.direction(), Datagram::plain(Version, bytes.first(length), length),
                        now)) [[unlikely]]
            break;
        burst.states[i] =
            connection.has(Connection::replied) ? ConnectionState::established : ConnectionState::unanswered;
    }
    return packets;
}

[[gnu::noinline]] void Tracker::follow_general(Burst& burst, std::size_t i) {
    const Datagram datagram = burst.datagram(i);
    if (datagram.is_fragment) {
        burst.marks.first_fragments |= bit_of(i);
        burst.met_limits[i] = {};
    }
    if (session_->is_open(burst.handles[i]) && follow(burst, i, burst.handles[i], datagram)) return;
    // Any handle from the cache was that of a connection that has ended.
    burst.marks.hits &= ~bit_of(i) | burst.marks.resolved;

    const conntrack::Identity identity = identify(burst.summaries[i].key, datagram);
    const Handle handle = identity.role == Role::none ? Handle{} : session_->find(identity.tuple);
    if (!handle.is_set()) return note_no_connection(burst, i, may_open(identity, datagram));
    if (identity.role == Role::error) return attach(burst, i, handle, ConnectionState::related);
    // An echo reply cannot go the way of its request, nor the request that of the reply.
    if (identity.role == (handle.direction() == conntrack::original ? Role::reply : Role::request))
        return note_no_connection(burst, i, false);
    if (!follow(burst, i, handle, datagram)) note_no_connection(burst, i, may_open(identity, datagram));
}

bool Tracker::follow(Burst& burst, std::size_t i, Handle handle, const Datagram& datagram) {
    const bool is_answered = (*session_)[handle].is_answered(handle.direction());
    const conntrack::Effect effect = session_->track(handle, datagram);
    if (effect == conntrack::Effect::reopens) return false;
    if (effect == conntrack::Effect::invalid) {
        burst.states[i] = ConnectionState::invalid;
        burst.marks.tracked |= bit_of(i);
    } else {
        attach(burst, i, handle, is_answered ? ConnectionState::established : ConnectionState::unanswered);
    }
    return true;
}

void Tracker::attach(Burst& burst, std::size_t i, Handle handle, ConnectionState state) {
    burst.handles[i] = handle;
    burst.connections[i] = &(*session_)[handle];
    burst.states[i] = state;
    burst.marks.tracked |= bit_of(i);
    burst.marks.has_connection |= bit_of(i);
}

// An ICMP error finds no verdict here, because none is remembered for the state `related`.
[[gnu::noinline, gnu::flatten]] void Tracker::take_from_connections(Burst& burst, BurstMask packets) const {
    const VerdictMemos memos = memos_;
    BurstMask untranslated = 0, unresolved = 0;
    for_each_packet(packets, [&](std::size_t i) {
        const Connection& connection = *burst.connections[i];
        const FlowKey* routed = &burst.summaries[i].key;
        if (!connection.has(Connection::translated)) {
            untranslated |= bit_of(i);
        } else if (burst.marks.has_rerouted || burst.handles[i].direction() == conntrack::reply ||
                   connection.has(Connection::has_dnat)) {
            // A burst that source NAT alone translates keeps its keys, and is spared a copy of them. The
            // source of the other direction's packets is the destination that this one gets.
            const conntrack::Direction back = other(burst.handles[i].direction());
            FlowKey& key = burst.reroute(i);
            key.dst_head = connection.heads[back].src;
            if (routed->has(FlowKey::has_ports)) key.dport_be = connection.heads[back].sport_be;
            if (routed->has(FlowKey::ipv6)) key.dst_tail = connection.tails[back].src;
            routed = &key;
        }
        if (!memos.recall(burst, i, *routed)) [[unlikely]]
            unresolved |= bit_of(i);
    });
    burst.marks.translated |= packets & ~untranslated;
    burst.marks.resolved |= packets & ~unresolved;
}

bool Tracker::may_be_accepted(classify::Verdict of_flow) const {
    using packet::Fate;
    return of_flow.may_be_overturned != 0 || of_flow.fate == Fate::forward || of_flow.fate == Fate::inspect ||
           (of_flow.fate == Fate::local && snapshot_->config->kernel);
}

BurstMask Tracker::cut_round(Burst& burst, BurstMask packets) const {
    Burst::Marks& marks = burst.marks;
    const BurstMask untracked = packets & ~marks.tracked;
    packets = before_first(untracked & marks.later_fragments, packets);
    BurstMask accepted = 0;
    for_each_packet(packets & marks.opening, [&](std::size_t i) {
        if (may_be_accepted(burst.verdicts[i])) accepted |= bit_of(i);
    });
    marks.repeats = 0;
    const BurstMask suspects = packets & untracked & ~before_first(accepted, packets);
    if (std::popcount(suspects) <= 1) return packets;

    OpeningFilter earlier;
    const packet::InterfaceId first_in = burst.summaries[first_packet(suspects)].key.in;
    bool has_several_interfaces = false;
    for (BurstMask left = suspects; left != 0; left &= left - 1) {
        const std::size_t i = first_packet(left);
        const conntrack::Tuple tuple = tuple_of(burst, i);
        const bool is_syn = (burst.summaries[i].tcp_flags & packet::tcp_syn) != 0;
        if (earlier.is_reply(tuple)) return packets & first_packets(i);
        has_several_interfaces |= burst.summaries[i].key.in != first_in;
        if (earlier.has(tuple)) {
            // A packet that could open the connection itself is `new` whether or not that opens, so a flood
            // of one flow stays in one round. But an ACK after an unanswered SYN is invalid, a first fragment
            // passes its connection on to the later ones even if it is dropped, and destination NAT may
            // differ by interface. And a packet that `judge` decides may get another `via` than the first.
            if ((marks.opening & ~marks.first_fragments & bit_of(i)) == 0 ||
                (!is_syn && earlier.has_syn(tuple)) || has_several_interfaces ||
                (snapshot_->steers && may_get_own_via(*snapshot_->tables, burst.verdicts[i])))
                return packets & first_packets(i);
            marks.repeats |= bit_of(i);
        }
        if ((accepted & bit_of(i)) != 0) earlier.add(tuple, burst.routed()[i].key, is_syn);
    }
    return packets;
}

bool Tracker::are_established(const Burst& burst, BurstMask packets) {
    if ((packets & (~burst.marks.hits | burst.marks.resolved)) != 0) return false;
    const Scope scope{*this};
    bool all = true;
    for_each_packet(packets, [&](std::size_t i) {
        const auto handle = std::bit_cast<Handle>(burst.entries[i]);
        const Connection& connection = (*session_)[handle];
        const bool stays_open =
            connection.protocol != Protocol::tcp ||
            (connection.tcp_state == conntrack::TcpState::established &&
             (burst.summaries[i].tcp_flags & (packet::tcp_syn | packet::tcp_fin | packet::tcp_rst)) == 0);
        all &= session_->is_open(handle) && !connection.is_evictable() && stays_open;
    });
    return all;
}

void Tracker::sweep(cache::Time now) {
    using namespace std::chrono_literals;
    if (std::chrono::abs(now - swept_at_) < 1ms) return;
    // Between them the workers pass the whole table in this time, in steps that hold up no burst for long.
    constexpr std::chrono::duration<double> lap = 8s;
    constexpr double longest_step = 2048;
    const double share = std::chrono::abs(now - std::exchange(swept_at_, now)) / lap /
                         static_cast<double>(snapshot_->workers.size());
    Session{*table_, worker_, now}.sweep(
        static_cast<std::size_t>(std::min(1 + share * static_cast<double>(table_->extent()), longest_step)));
}

}  // namespace sluice::datapath
