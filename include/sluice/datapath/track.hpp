#pragma once

#include <optional>

#include "sluice/datapath/arrival_clock.hpp"
#include "sluice/datapath/exception_path.hpp"
#include "sluice/datapath/fragments/early_fragments.hpp"
#include "sluice/datapath/fragments/fragment_table.hpp"
#include "sluice/datapath/steer.hpp"
#include "sluice/datapath/tracking/verdict_memos.hpp"

namespace sluice::datapath {

/// The stage `track`: finds each packet's connection and advances its state. A packet of an open connection
/// also gets that connection's destination, and the verdict that it remembers.
///
/// The flow cache holds a conntrack::Handle for each such flow. So an established packet costs a hit and a
/// look at its connection, and a flow that has fallen out of the cache costs one hash look-up more.
class Tracker {
public:
    using Session = conntrack::Table::Session;

    /// Connections that are found while one of these lives stay readable until it ends. They may nest.
    class Scope {
    public:
        explicit Scope(Tracker& tracker) : tracker_(tracker), is_outermost_(tracker.enter()) {}
        Scope(const Scope&) = delete;
        Scope& operator=(const Scope&) = delete;
        ~Scope() {
            if (is_outermost_) tracker_.session_.reset();
        }

    private:
        Tracker& tracker_;
        bool is_outermost_;
    };

    Tracker(conntrack::ThreadId worker, const WorkerClock& clock, const ArrivalClock& arrivals,
            const RegionRevisions& revisions, ExceptionPath& exceptions, FirstFragmentLog& first_fragments)
        : worker_(worker),
          clock_(clock),
          arrivals_(arrivals),
          revisions_(revisions),
          exceptions_(exceptions),
          memos_(worker, revisions),
          fragments_(first_fragments) {}

    void adopt(const snapshot::Snapshot& snapshot) {
        snapshot_ = &snapshot;
        table_ = snapshot.connections.get();
        counts_usage_ = table_ != nullptr && snapshot.config->conntrack.counters;
    }
    [[nodiscard]] bool is_active() const { return table_ != nullptr; }

    /// Returns `packets` without the later fragments that now wait for their first. It may be called again
    /// for the rest of a burst, and then looks only at the packets that had no connection.
    BurstMask run(Burst& burst, BurstMask packets) { return is_active() ? track(burst, packets) : packets; }

    /// Returns the next round: `packets` up to the first one whose state depends on what `commit` will do
    /// with an earlier one. The packets must be resolved.
    [[nodiscard]] BurstMask next_round(Burst& burst, BurstMask packets) const {
        return (burst.marks.opening | burst.marks.later_fragments) == 0 ? packets : cut_round(burst, packets);
    }

    /// Gives the packets that `resolve` has just answered the path of their connection.
    void steer_new_verdicts(Burst& burst, BurstMask packets) const {
        if (snapshot_->steers) [[unlikely]]
            steer(*snapshot_, clock_.flow_time, burst, packets & burst.marks.fresh, burst.verdicts);
    }

    /// Ends each masqueraded connection whose packet would leave by an interface that lacks its address.
    /// Returns those packets, which have to pass run() again. Call it between `judge` and `commit`.
    BurstMask end_stale_masquerades(Burst& burst, BurstMask packets) {
        const Burst::Marks& marks = burst.marks;
        packets &= marks.translated & marks.has_connection & (marks.fresh | marks.overruled);
        return packets == 0 ? 0 : end_stale_among(burst, packets);
    }
    /// Whether a packet that has a connection gets its source address from `masquerade`.
    static bool is_masqueraded(const Burst& burst, std::size_t i) {
        return burst.connections[i]->has(conntrack::Connection::masqueraded) &&
               burst.handles[i].direction() == conntrack::original;
    }

    /// Whether each packet is known to belong to an established connection, and will change nothing about it
    /// that could matter to a new one. Call it between `look up` and run().
    [[nodiscard]] bool are_established(const Burst& burst, BurstMask packets);

    /// The tuple by which a packet's connection is found.
    static conntrack::Tuple tuple_of(const Burst& burst, std::size_t i) {
        const packet::FlowKey& key = burst.summaries[i].key;
        return key.has(packet::FlowKey::has_ports) ? conntrack::plain_tuple(key)
                                                   : identify(key, burst.datagram(i)).tuple;
    }
    /// Gives a packet its connection and its final state. This and session() need a Scope.
    void attach(Burst& burst, std::size_t i, conntrack::Handle handle, config::ConnectionState state);
    Session& session() { return *session_; }
    [[nodiscard]] const VerdictMemos& memos() const { return memos_; }

    /// With `conntrack.counters`, counts each packet under its connection. Call it after `commit`.
    void count_usage(const Burst& burst, BurstMask packets) const {
        if (!counts_usage_ || burst.mode.origin == Burst::Origin::held) return;
        for_each_packet(packets & burst.marks.has_connection, [&](std::size_t i) {
            session_->count(burst.handles[i], burst.summaries[i].ip_length);
        });
    }

    /// Keeps a first fragment's translation, and `verdict`, for the later fragments of its datagram.
    void remember_first_fragment(const Burst& burst, std::size_t i, classify::Verdict verdict);
    /// Fills `burst` with waiting fragments whose first has come by now. False if there are none.
    bool take_ready_fragments(Burst& burst) { return early_fragments_.take_ready(burst); }
    void drop_waiting_fragments();

    /// Call between bursts. It ends expired connections, and drops fragments that have waited too long.
    /// If it returns true, take_ready_fragments() may have some.
    bool poll() {
        const bool has_early_fragments = early_fragments_.oldest() != nullptr;
        if (has_early_fragments) poll_early_fragments();
        if (is_active()) sweep(arrivals_.now(clock_));
        return has_early_fragments;
    }
    /// Ends expired connections in a part of the table that suits the time since the last call.
    void sweep(cache::Time now);

private:
    /// Returns whether it has begun a session.
    bool enter() {
        if (!is_active() || session_) return false;
        session_.emplace(*table_, worker_, clock_.flow_time);
        return true;
    }

    BurstMask track(Burst& burst, BurstMask packets);
    /// Sets the handle of each packet whose connection is quick to find. Returns the packets that are sure to
    /// have none.
    BurstMask find_connections(Burst& burst, BurstMask packets);
    /// Sets the states of packets that are sure to have no connection. Returns those that it has left alone.
    BurstMask note_absent(Burst& burst, BurstMask packets) const;
    void unset_handles(Burst& burst, BurstMask packets) const;
    void note_no_connection(Burst& burst, std::size_t i, bool may_open);
    /// Takes packets for as long as they are plain TCP or UDP that changes no state of an open connection.
    /// Returns the rest of `packets`.
    BurstMask follow_fast(Burst& burst, BurstMask packets) const;
    template <packet::Family Version>
    BurstMask follow_family(Burst& burst, BurstMask packets) const;
    /// Takes any packet but a later fragment.
    void follow_general(Burst& burst, std::size_t i);
    /// False if the packet has ended that connection, and is the first of another.
    bool follow(Burst& burst, std::size_t i, conntrack::Handle handle, const conntrack::Datagram& datagram);
    void forget_verdicts(Burst& burst, BurstMask packets) const;
    void take_from_connections(Burst& burst, BurstMask packets) const;
    BurstMask cut_round(Burst& burst, BurstMask packets) const;
    [[nodiscard]] bool may_be_accepted(classify::Verdict of_flow) const;

    BurstMask end_stale_among(Burst& burst, BurstMask packets);
    /// `verdict` must forward.
    [[nodiscard]] bool egress_has_address(classify::Verdict verdict, const packet::IpAddress& address) const;

    /// False if the fragment now waits.
    bool follow_first_fragment(Burst& burst, std::size_t i);
    [[nodiscard]] classify::Verdict judge_later_fragment(const Burst& burst, std::size_t i,
                                                         const FirstFragment& first) const;
    void poll_early_fragments();

    conntrack::ThreadId worker_;
    const WorkerClock& clock_;
    const ArrivalClock& arrivals_;
    const RegionRevisions& revisions_;
    ExceptionPath& exceptions_;
    VerdictMemos memos_;

    const snapshot::Snapshot* snapshot_ = nullptr;
    conntrack::Table* table_ = nullptr;
    bool counts_usage_ = false;
    std::optional<Session> session_;
    ByPacket<conntrack::TupleRef> candidates_;  ///< What the index suggests for each miss.
    cache::Time swept_at_{};
    FragmentTable fragments_;
    EarlyFragments early_fragments_;
};

}  // namespace sluice::datapath
