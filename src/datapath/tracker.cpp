#include "sluice/datapath/tracker.hpp"

#include "sluice/conntrack/fast_path.hpp"
#include "sluice/conntrack/translate.hpp"
#include "sluice/packet/rewrite.hpp"

namespace sluice::datapath {

using cache::BurstMask;
using config::ConnectionState;
using conntrack::Connection;
using conntrack::Datagram;
using conntrack::Handle;
using conntrack::Role;

BurstMask Tracker::track(const Burst& burst, Cached cached, BurstMask& mask, BurstMask deferred) {
    Session session{*table_, worker_, clock_.flow_time};
    round_ = {};
    limit_.clear();
    gather(session, burst, cached, mask);
    BurstMask left = follow_fast(mask), general = 0;
    for (; left != 0 && follow_general(session, cache::first_packet(left));
         left = follow_fast(left & (left - 1)))
        general |= left & -left;
    round_.decided = mask & ~left & ~round_.waiting;
    mask = left;
    const BurstMask translated_fast = recall_fast(round_.decided & ~general);
    if (round_.opening != 0) translate_destinations();
    const TrackedFacts tracked{states_.data(), burst.summaries.data(), round_.has_dnat};
    if (round_.unclassified != 0) classify(tracked);
    apply_packet_rules(tracked);
    for_each_packet(round_.unclassified, [&](std::size_t i) {
        if (handles_[i].is_set()) settle_verdict(session, i);
    });
    if (round_.opening != 0) open_connections(session);
    for_each_packet(round_.first_fragments,
                    [&](std::size_t i) { remember_first_fragment(burst, tracked, i); });
    translate_fast(translated_fast, deferred);
    for_each_packet(round_.translated, [&](std::size_t i) { translate(i, (deferred & bit_of(i)) != 0); });
    round_.uncached &= round_.decided;
    if (round_.uncached != 0 && cached.handles != nullptr) fill_cache(burst);
    return round_.decided;
}

// Memory is asked for well before it is needed: a miss's bucket first, and its connection last.
[[gnu::noinline, gnu::flatten]] void Tracker::gather(const Session& session, const Burst& burst,
                                                     Cached cached, BurstMask mask) {
    BurstMask sought = 0;
    ByPacket<conntrack::TupleIndex::Hash> hashes;
    for_each_packet(mask & ~cached.hits, [&](std::size_t i) {
        const packet::FlowKey& key = burst.summaries[i].key;
        session.prefetch_bucket(hashes[i] = session.hash(conntrack::plain_tuple(key)));
        sought |= BurstMask{key.has(packet::FlowKey::has_ports)} << i;
        connections_[i] = &session[handles_[i] = {}];
    });
    for_each_packet(mask & cached.hits, [&, first = &session[{}]](std::size_t i) {
        const auto handle = std::bit_cast<Handle>(cached.handles[i]);
        handles_[i] = handle;
        (connections_[i] = first + static_cast<std::size_t>(handle.id()))->prefetch();
    });
    for_each_packet(sought, [&](std::size_t i) {
        session.prefetch_connection(hashes[i], [&](conntrack::TupleRef leg) {
            legs_[i] = leg;
            round_.uncached |= bit_of(i);
        });
    });
    const std::size_t first = cache::first_packet(mask), count = std::bit_width(mask) - first;
    std::copy_n(&burst.summaries[first], count, &routed_.summaries[first]);
    std::copy_n(&burst.frames[first], count, &routed_.frames[first]);
    for_each_packet(round_.uncached, [&](std::size_t i) {
        handles_[i] = session.confirm(legs_[i], conntrack::plain_tuple(burst.summaries[i].key));
        connections_[i] = &session[handles_[i]];
    });
}

BurstMask Tracker::follow_fast(BurstMask mask) {
    using packet::Family;
    for (std::optional<Family> tried; mask != 0;) {
        const Family family = routed_.summaries[cache::first_packet(mask)].key.family();
        if (std::exchange(tried, family) == family) break;
        mask = family == Family::ipv6 ? follow_family<Family::ipv6>(mask) : follow_family<Family::ipv4>(mask);
    }
    return mask;
}

// The three stages of the fast path are apart, so that all that each needs stays in registers.
template <packet::Family Version>
[[gnu::noinline]] BurstMask Tracker::follow_family(BurstMask mask) {
    const conntrack::Time now = clock_.flow_time;
    for (; mask != 0; mask &= mask - 1) {
        const std::size_t i = cache::first_packet(mask);
        const packet::Summary& summary = routed_.summaries[i];
        const std::span bytes = ip_bytes(summary, routed_.frames[i]);
        const std::uint32_t length = summary.ip_length;
        const Handle handle = handles_[i];
        Connection& connection = *connections_[i];
        datagrams_[i].ip = bytes.data();
        if (summary.key.family() != Version || !handle.is_open(connection, now) || bytes.size() < length ||
            !Datagram::is_plain(Version, summary.key, bytes.data()) ||
            (Version == packet::Family::ipv6 && connection.has(Connection::translated)) ||
            !track_fast(connection, handle.direction(), Datagram::plain(Version, bytes.first(length), length),
                        now)) [[unlikely]]
            break;
        states_[i] =
            connection.has(Connection::replied) ? ConnectionState::established : ConnectionState::unanswered;
    }
    return mask;
}

[[gnu::noinline, gnu::flatten]] BurstMask Tracker::recall_fast(BurstMask mask) {
    BurstMask untranslated = 0;
    for_each_packet(mask, [&](std::size_t i) {
        const Connection& connection = *connections_[i];
        const conntrack::Direction direction = handles_[i].direction();
        if (connection.has(Connection::translated)) {
            take_destination(i, connection, direction, true);
        } else {
            untranslated |= bit_of(i);
        }
        recall_verdict(i, connection, direction);
    });
    return mask & ~untranslated;
}

[[gnu::noinline]] bool Tracker::follow_general(Session& session, std::size_t i) {
    datagrams_[i] = datagram_of(i);
    if (!datagrams_[i].is_fragment && session.is_open(handles_[i]) && follow(session, i, handles_[i]))
        return true;
    handles_[i] = {};
    return look_up(session, i);
}

bool Tracker::look_up(Session& session, std::size_t i) {
    const packet::FlowKey& key = routed_.summaries[i].key;
    if (key.has(packet::FlowKey::later_fragment)) return follow_first_fragment(i);
    const conntrack::Identity identity = identify(key, datagrams_[i]);
    const Handle handle = identity.role == Role::none ? Handle{} : session.find(identity.tuple);
    const bool is_misdirected =
        identity.role == (handle.direction() == conntrack::original ? Role::reply : Role::request);
    if (handle.is_set() && identity.role != Role::error && !is_misdirected && follow(session, i, handle)) {
        if (identity.role == Role::plain) round_.uncached |= bit_of(i);
    } else {
        const bool is_related = handle.is_set() && identity.role == Role::error;
        if (!is_related && identity.role != Role::none && !limit_.admit(identity.tuple)) return false;
        const bool opens = !(handle.is_set() && is_misdirected) && may_open(identity, datagrams_[i]);
        states_[i] = is_related ? ConnectionState::related
                     : opens    ? ConnectionState::unanswered
                                : ConnectionState::invalid;
        handles_[i] = {};
        openings_[i].from = identity.tuple;
        if (is_related) take_translation(i, session[handle], handle.direction());
        if (opens) round_.opening |= bit_of(i);
        round_.unclassified |= bit_of(i);
    }
    if (datagrams_[i].is_fragment) round_.first_fragments |= bit_of(i);
    return true;
}

bool Tracker::follow(Session& session, std::size_t i, Handle handle) {
    const Connection& connection = session[handle];
    const bool is_answered = connection.is_answered(handle.direction());
    const conntrack::Effect effect = session.track(handle, datagrams_[i]);
    if (effect == conntrack::Effect::reopens) [[unlikely]]
        return false;
    if (effect == conntrack::Effect::invalid) [[unlikely]] {
        states_[i] = ConnectionState::invalid;
        handles_[i] = {};
        round_.unclassified |= bit_of(i);
        return true;
    }
    states_[i] = is_answered ? ConnectionState::established : ConnectionState::unanswered;
    handles_[i] = handle;
    take_translation(i, connection, handle.direction());
    recall_verdict(i, connection, handle.direction());
    return true;
}

inline void Tracker::recall_verdict(std::size_t i, const Connection& connection,
                                    conntrack::Direction direction) {
    std::uint64_t verdict = 0;
    if (!connection.memos[direction].recall(tag_of(i), verdict)) [[unlikely]]
        round_.unclassified |= bit_of(i);
    of_flows_[i] = std::bit_cast<cache::Result>(verdict);
}

void Tracker::remember_verdict(Session& session, std::size_t i) {
    session[handles_[i]].memos[handles_[i].direction()].remember(tag_of(i),
                                                                 std::bit_cast<std::uint64_t>(of_flows_[i]));
}

void Tracker::take_translation(std::size_t i, const Connection& connection, conntrack::Direction direction) {
    if (!connection.has(Connection::translated)) return;
    connection.write_target(direction, targets_[i]);
    take_destination(i, connection, direction, routed_.summaries[i].key.has(packet::FlowKey::has_ports));
    if (connection.has(Connection::ipv6)) routed_.summaries[i].key.dst_tail = targets_[i].dst_tail;
    round_.translated |= bit_of(i);
}

// Rules and routes see the destination after NAT, and the source before it.
inline void Tracker::take_destination(std::size_t i, const Connection& connection,
                                      conntrack::Direction direction, bool has_ports) {
    packet::FlowKey& key = routed_.summaries[i].key;
    key.dst_head = connection.heads[other(direction)].src;
    if (has_ports) key.dport_be = connection.heads[other(direction)].sport_be;
    if (connection.has(Connection::has_dnat)) round_.has_dnat |= bit_of(i);
}

// A verdict holds for one revision, interface and state. The worker's number makes the tag its own.
inline conntrack::Memo::Tag Tracker::tag_of(std::size_t i) const {
    static_assert(config::limits::interfaces <= 1 << 14 && config::limits::workers <= 1 << 8);
    const packet::FlowKey& key = routed_.summaries[i].key;
    const unsigned lowest = static_cast<unsigned>(key.in) * 4 + static_cast<unsigned>(states_[i]);
    const std::uint64_t revision_and_worker =
        static_cast<std::uint64_t>(revisions_.of(key)) * 256 + static_cast<std::uint64_t>(worker_);
    return conntrack::Memo::Tag{revision_and_worker << 16 | lowest};
}

void Tracker::adopt(const snapshot::Snapshot& snapshot, cache::FlowCache& cache) {
    snapshot_ = &snapshot;
    tables_ = snapshot.tables.get();
    table_ = snapshot.connections.get();
    cache_ = &cache;
    if (std::exchange(epoch_, snapshot.epoch) != snapshot.epoch) revisions_.change_all(snapshot.revision);
}

void Tracker::classify(const TrackedFacts& tracked) {
    std::size_t count = 0;
    for_each_packet(round_.unclassified, [&](std::size_t i) {
        gathered_[count] = routed_.summaries[i];
        tracked.add_to(details_[count++] = {}, i);
    });
    tables_->classify({gathered_.data(), count}, details_.data(), answers_.data());
    count = 0;
    for_each_packet(round_.unclassified,
                    [&](std::size_t i) { of_flows_[i] = std::bit_cast<cache::Result>(answers_[count++]); });
}

void Tracker::apply_packet_rules(const TrackedFacts& tracked) {
    const BurstMask judged = round_.decided & ~round_.later_fragments;
    const Results& of_packets = packet_rules_.is_active()
                                    ? packet_rules_.apply(routed_.summaries.data(), routed_.frames.data(),
                                                          of_flows_.data(), judged, &tracked)
                                    : of_flows_;
    std::copy_n(of_packets.begin(), std::bit_width(round_.decided), verdicts_.begin());
    for_each_packet(round_.later_fragments, [&](std::size_t i) { verdicts_[i] = of_flows_[i]; });
    if (!tables_->rule_set().patterns) return;
    for_each_packet(judged, [&](std::size_t i) {
        if (verdict(i).fate == packet::Fate::inspect)
            verdicts_[i] = std::bit_cast<cache::Result>(
                packet_rules_.inspect({routed_.summaries[i], routed_.frames[i]}, verdict(i)));
    });
}

// An ICMP error about any other would have to quote it as it came.
template <packet::Family AtMost>
[[gnu::always_inline]] inline bool Tracker::can_leave(std::size_t i, const snapshot::Adjacencies& adjacencies,
                                                      const std::uint8_t* ip) const {
    const packet::Summary& summary = routed_.summaries[i];
    const packet::Family family = AtMost == packet::Family::ipv4 ? AtMost : summary.key.family();
    return summary.ip_length <=
               adjacencies.find<AtMost>(VerdictView{verdicts_[i]}.hop(), summary.key).ready_mtu &&
           hop_limit(family, ip) > 1;
}

[[gnu::noinline]] void Tracker::translate_fast(BurstMask mask, BurstMask deferred) {
    const snapshot::Adjacencies& adjacencies = *snapshot_->adjacencies;
    BurstMask left = mask & deferred;
    for_each_packet(mask & ~deferred, [&](std::size_t i) {
        if (VerdictView{verdicts_[i]}.fate() != packet::Fate::forward) return;
        std::uint8_t* ip = datagrams_[i].ip;
        if (can_leave<packet::Family::ipv4>(i, adjacencies, ip)) [[likely]]
            return conntrack::translate_fast(ip, *connections_[i], handles_[i].direction());
        left |= bit_of(i);
    });
    for_each_packet(left, [&](std::size_t i) {
        datagrams_[i] = datagram_of(i);
        take_translation(i, *connections_[i], handles_[i].direction());
    });
}

void Tracker::translate(std::size_t i, bool is_deferred) {
    if (verdict(i).fate != packet::Fate::forward) return;
    if (!is_deferred && can_leave<packet::Family::ipv6>(i, *snapshot_->adjacencies, datagrams_[i].ip))
        return conntrack::translate(datagrams_[i], targets_[i]);
    packet::Summary& summary = routed_.summaries[i];
    if (!summary.key.has(packet::FlowKey::ipv6)) targets_[i].src_tail = targets_[i].dst_tail = {};
    targets_[i].in = summary.key.in;
    summary.key = targets_[i];
    routed_.frames[i]->ol_flags |= eal::untranslated_flag;
}

void Tracker::fill_cache(const Burst& burst) {
    Results handles;
    std::size_t count = 0;
    for_each_packet(round_.uncached, [&](std::size_t i) {
        gathered_[count] = burst.summaries[i];
        handles[count] = std::bit_cast<cache::Result>(handles_[i]);
        count += handles_[i].is_set();
    });
    cache_->fill({gathered_.data(), count}, clock_.flow_time, handles.data());
}

// As on Linux, a masqueraded connection ends when its interface or that one's address changes. The packet
// that shows it still leaves as before, and the next opens a new connection. Only a forwarded packet can show
// it, so the verdict is not remembered before there is one.
void Tracker::settle_verdict(Session& session, std::size_t i) {
    const Connection& connection = session[handles_[i]];
    const bool may_have_moved =
        connection.has(Connection::masqueraded) && handles_[i].direction() == conntrack::original;
    if (may_have_moved && verdict(i).fate != packet::Fate::forward) return;
    remember_verdict(session, i);
    if (may_have_moved &&
        std::ranges::count(tables_->fib().addresses(tables_->out_of(verdict(i))),
                           connection.tuple(conntrack::reply).dst(), &packet::Prefix::address) == 0)
        session.end(handles_[i]);
}

void Tracker::expire() {
    using namespace std::chrono_literals;
    const cache::Time now = arrivals_.now(clock_);
    while (fragments_.oldest() != nullptr &&
           (fragments_.oldest_is_overdue(now) || arrivals_.is_held_up_by(fragments_.oldest())))
        exceptions_.drop(fragments_.take_oldest(), packet::Fate::orphan_fragment);
    if (!is_active() || std::chrono::abs(now - swept_at_) < 1ms) return;
    // Between them the workers come round in this time, in steps that hold up no burst for long.
    constexpr std::chrono::duration<double> lap = 8s;
    constexpr double longest_step = 2048;
    const double share = std::chrono::abs(now - std::exchange(swept_at_, now)) / lap /
                         static_cast<double>(snapshot_->workers.size());
    Session{*table_, worker_, now}.sweep(
        static_cast<std::size_t>(std::min(1 + share * static_cast<double>(table_->extent()), longest_step)));
}

}  // namespace sluice::datapath
