#pragma once

#include "sluice/classify/nat.hpp"
#include "sluice/datapath/track.hpp"

namespace sluice::datapath {

/// The packets of a round that may leave, by what `rewrite` has to do for them. Each is in one mask.
struct Departures {
    /// Untagged frames to untagged neighbours, with no DSCP to set.
    BurstMask plain_ipv4 = 0, plain_ipv6 = 0;
    BurstMask in_place = 0;    ///< Other frames that fit their link as they are.
    BurstMask general = 0;     ///< Those that leave whole after more work, and GSO packets.
    BurstMask too_long = 0;    ///< Those that leave as fragments.
    BurstMask unresolved = 0;  ///< Those that have to wait for their neighbour's MAC.

    [[nodiscard]] BurstMask fast() const { return plain_ipv4 | plain_ipv6 | in_place; }
    [[nodiscard]] BurstMask all() const { return fast() | general | too_long | unresolved; }
    void remove(BurstMask packets) {
        for (BurstMask* mask : {&plain_ipv4, &plain_ipv6, &in_place, &general, &too_long, &unresolved})
            *mask &= ~packets;
    }
};

/// The stage `commit`: caches the verdicts of flows, and is the only place that decides whether a packet may
/// leave. Only a packet that may, or that waits for its neighbour, opens a connection and gets a source NAT.
class Committer {
public:
    Committer(const WorkerClock& clock, Tracker& tracker, ExceptionPath& exceptions)
        : clock_(clock), tracker_(tracker), exceptions_(exceptions) {}

    void adopt(const snapshot::Snapshot& snapshot, cache::FlowCache& cache) {
        snapshot_ = &snapshot;
        cache_ = &cache;
        has_removed_interfaces_ = snapshot.links->has_removed();
    }

    /// A packet that the rules forward and that may not leave gets the reason as its verdict's fate.
    Departures run(Burst& burst, BurstMask packets);

private:
    void cache_verdicts(const Burst& burst, BurstMask packets);

    /// Drops the packets that were on their way through the router when a reload removed their VLAN.
    void refuse_removed(Burst& burst, BurstMask packets) const;
    Departures check_links(Burst& burst, BurstMask packets) const;
    /// Checks the packets that are longer than their route's MTU, which the quick loops do not know. Returns
    /// the others.
    BurstMask check_route_mtus(Burst& burst, BurstMask packets, Departures& departures) const;
    void check_link(Burst& burst, std::size_t i, Departures& departures) const;

    // The rest is for connections, in commit_connections.cpp.
    void remember_verdict(const Burst& burst, std::size_t i);
    [[nodiscard]] std::optional<cache::Result> entry_for(const Burst& burst, std::size_t i) const;
    /// Returns the packets that are dropped because they could not open theirs.
    BurstMask open_connections(Burst& burst, BurstMask packets, BurstMask leaving);
    [[nodiscard]] bool opens_to_linux(const Burst& burst, std::size_t i) const;
    /// Returns Fate::forward, or why the packet is dropped.
    packet::Fate open(Burst& burst, std::size_t i);
    void remember_first_fragment(const Burst& burst, std::size_t i);

    const WorkerClock& clock_;
    Tracker& tracker_;
    ExceptionPath& exceptions_;
    const snapshot::Snapshot* snapshot_ = nullptr;
    cache::FlowCache* cache_ = nullptr;
    bool has_removed_interfaces_ = false;

    ByPacket<packet::Summary> flows_;  ///< Those that are offered to the cache, side by side.
    ByPacket<cache::Result> entries_{};
    ByPacket<classify::SourceChoice> sources_;
    ByPacket<conntrack::Opening> openings_;
};

}  // namespace sluice::datapath
