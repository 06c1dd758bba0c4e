#pragma once

#include "sluice/classify/nat.hpp"
#include "sluice/datapath/arrival_clock.hpp"
#include "sluice/datapath/exception_path.hpp"
#include "sluice/datapath/fragment_table.hpp"
#include "sluice/datapath/packet_rules.hpp"
#include "sluice/datapath/region_revisions.hpp"
#include "sluice/datapath/round_limit.hpp"

namespace sluice::datapath {

/// Where connections are tracked, gives each packet its connection, verdict and translation.
///
/// The flow cache then holds a conntrack::Handle for each flow, and the connection remembers the verdict of
/// each of its directions. So an established packet costs a hit, a look at its connection, and the rewrite.
class Tracker {
public:
    Tracker(conntrack::ThreadId worker, const WorkerClock& clock, const ArrivalClock& arrivals,
            PacketRules& packet_rules, ExceptionPath& exceptions)
        : worker_(worker),
          clock_(clock),
          arrivals_(arrivals),
          packet_rules_(packet_rules),
          exceptions_(exceptions) {}

    void adopt(const snapshot::Snapshot& snapshot, cache::FlowCache& cache);
    /// Has connections to these destinations classified again.
    void forget_verdicts(const route::Changes& changes) { revisions_.change(changes, snapshot_->revision); }
    [[nodiscard]] bool is_active() const { return table_ != nullptr; }

    /// What the cache gave for a burst.
    struct Cached {
        const cache::Result* handles = nullptr;  ///< Null if it was not asked, and is not to be filled.
        cache::BurstMask hits = 0;
    };

    /// Takes one or more packets from the start of `mask`, and removes them from it. Returns those that now
    /// have their place in routed() and verdicts(). The others are fragments that wait.
    /// The frames in `deferred` get eal::untranslated_flag in place of their translation.
    cache::BurstMask track(const Burst& burst, Cached cached, cache::BurstMask& mask,
                           cache::BurstMask deferred);
    /// With the keys after NAT. A frame that may not leave as it is stays untouched, and has
    /// eal::untranslated_flag.
    [[nodiscard]] const Burst& routed() const { return routed_; }
    [[nodiscard]] const Results& verdicts() const { return verdicts_; }

    /// Fragments whose first has come by now. They are to be tracked again.
    bool take_ready_fragments(Burst& burst) { return fragments_.take_ready(burst); }
    /// Call between bursts. It ends expired connections, and drops fragments that have waited too long.
    void poll() {
        if (is_active() || fragments_.oldest() != nullptr) expire();
    }
    void drop_waiting_fragments();

private:
    using Session = conntrack::Table::Session;
    template <class Value>
    using ByPacket = std::array<Value, burst_size>;

    /// The packets of one call of track(), by what they still need.
    struct Round {
        cache::BurstMask decided = 0;
        cache::BurstMask waiting = 0;
        cache::BurstMask unclassified = 0;
        cache::BurstMask opening = 0;
        cache::BurstMask stopped_by_link = 0;  ///< Opening, but Egress will drop them, so they open nothing.
        cache::BurstMask translated = 0;       ///< On the general path.
        cache::BurstMask has_dnat = 0;
        cache::BurstMask first_fragments = 0;
        cache::BurstMask later_fragments = 0;
        cache::BurstMask uncached = 0;  ///< These have a connection that the cache does not name.
    };

    void gather(const Session& session, const Burst& burst, Cached cached, cache::BurstMask mask);
    /// Takes packets for as long as they are plain TCP or UDP that changes nothing about an open connection.
    /// Returns the rest of `mask`.
    cache::BurstMask follow_fast(cache::BurstMask mask);
    template <packet::Family Version>
    cache::BurstMask follow_family(cache::BurstMask mask);
    /// Gives those their destinations and verdicts, and returns the ones that NAT changes.
    cache::BurstMask recall_fast(cache::BurstMask mask);
    /// These two take any packet, and return false if it must wait for the next round.
    bool follow_general(Session& session, std::size_t i);
    bool look_up(Session& session, std::size_t i);
    /// False if the packet has ended that connection, and is the first of another.
    bool follow(Session& session, std::size_t i, conntrack::Handle handle);
    void take_translation(std::size_t i, const conntrack::Connection& connection,
                          conntrack::Direction direction);
    void take_destination(std::size_t i, const conntrack::Connection& connection,
                          conntrack::Direction direction, bool has_ports);
    void recall_verdict(std::size_t i, const conntrack::Connection& connection,
                        conntrack::Direction direction);
    void remember_verdict(Session& session, std::size_t i);
    bool follow_first_fragment(std::size_t i);
    void translate_destinations();
    void classify(const TrackedFacts& tracked);
    void apply_packet_rules(const TrackedFacts& tracked);
    void open_connections(Session& session);
    /// Fills in its Opening, or returns false if the packet opens nothing.
    bool prepare_opening(std::size_t i, const classify::NatChoice& choice);
    void open(Session& session, std::size_t i);
    /// For a packet of an open connection that has just been classified.
    void settle_verdict(Session& session, std::size_t i);
    void remember_first_fragment(const Burst& burst, const TrackedFacts& tracked, std::size_t i);
    [[nodiscard]] classify::Verdict verdict_now(const FragmentTable::First& first) const;
    /// Leaves to translate() the packets that are deferred or cannot leave as they are.
    void translate_fast(cache::BurstMask mask, cache::BurstMask deferred);
    void translate(std::size_t i, bool is_deferred);
    void fill_cache(const Burst& burst);
    void expire();

    template <packet::Family AtMost>
    [[nodiscard]] bool can_leave(std::size_t i, const snapshot::Adjacencies& adjacencies,
                                 const std::uint8_t* ip) const;
    [[nodiscard]] conntrack::Datagram datagram_of(std::size_t i) const {
        return conntrack::Datagram::of(routed_.summaries[i],
                                       ip_bytes(routed_.summaries[i], routed_.frames[i]));
    }
    [[nodiscard]] conntrack::Memo::Tag tag_of(std::size_t i) const;
    [[nodiscard]] classify::Verdict verdict(std::size_t i) const { return to_verdict(verdicts_[i]); }
    void drop(std::size_t i, packet::Fate reason);

    conntrack::ThreadId worker_;
    const WorkerClock& clock_;
    const ArrivalClock& arrivals_;
    PacketRules& packet_rules_;
    ExceptionPath& exceptions_;

    const snapshot::Snapshot* snapshot_ = nullptr;
    const classify::Tables* tables_ = nullptr;
    conntrack::Table* table_ = nullptr;
    cache::FlowCache* cache_ = nullptr;
    snapshot::Epoch epoch_{};
    RegionRevisions revisions_;
    cache::Time swept_at_{};
    FragmentTable fragments_;

    Round round_;
    RoundLimit limit_;
    Burst routed_;
    Results verdicts_{};
    Results of_flows_{};                         ///< With their guards.
    ByPacket<conntrack::Datagram> datagrams_{};  ///< On the fast path, only `ip`.
    ByPacket<conntrack::TupleRef> legs_;         ///< What the index suggests for a miss.
    ByPacket<conntrack::Handle> handles_;
    ByPacket<conntrack::Connection*> connections_{};  ///< Of those on the fast path.
    ByPacket<config::ConnectionState> states_{};
    ByPacket<conntrack::Opening> openings_;
    ByPacket<conntrack::Tuple> targets_;  ///< Of those that are translated.

    // Some of the round's packets, side by side, as the tables want them.
    ByPacket<packet::Summary> gathered_;
    ByPacket<packet::FlowKey> arrived_;
    ByPacket<config::Details> details_;
    ByPacket<classify::Verdict> answers_;
    ByPacket<classify::NatChoice> choices_;
};

}  // namespace sluice::datapath
