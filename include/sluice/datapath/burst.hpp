#pragma once

#include <array>
#include <functional>
#include <optional>
#include <span>

#include <rte_mbuf.h>

#include "sluice/cache/flow_cache.hpp"
#include "sluice/classify/verdict.hpp"
#include "sluice/conntrack/table.hpp"
#include "sluice/datapath/fragments/met_limits.hpp"
#include "sluice/eal/clock.hpp"
#include "sluice/eal/mbuf.hpp"
#include "sluice/port/port.hpp"
#include "sluice/snapshot/adjacency.hpp"

namespace sluice::datapath {

using cache::bit_of;
using cache::BurstMask;
using cache::first_packet;
using cache::first_packets;
using cache::for_each_packet;
using port::burst_size;

template <class Value>
using ByPacket = std::array<Value, burst_size>;

/// One parsed packet outside a burst.
struct ParsedPacket {
    packet::Summary summary;
    rte_mbuf* frame = nullptr;
};

/// The bytes of a frame's first mbuf, from the IP header on.
inline std::span<std::uint8_t> ip_bytes(const packet::Summary& summary, const rte_mbuf* frame) {
    return {eal::data_of(frame) + summary.ip_offset, eal::data_of(frame) + frame->data_len};
}

/// The packets of `mask` that come before the first packet of `stop`.
constexpr BurstMask before_first(BurstMask stop, BurstMask mask) {
    return mask & ((stop & -stop) - 1);
}

/// Up to 64 packets on their way through Worker::process(), and all that its stages know of them. Each stage
/// takes a mask of the packets to work on, and fills in its own part. No frame changes before `rewrite`,
/// except that `judge` may lower a SYN's MSS.
struct Burst {
    enum class Origin : std::uint8_t {
        received,  ///< Only these packets are looked up.
        released,  ///< They have waited for a verdict, or for a first fragment.
        held,      ///< They have waited for a neighbour, and have been counted, logged and limited before.
    };

    /// How the burst is handled.
    struct Mode {
        Origin origin = Origin::received;
        bool uses_cache = false;  ///< The packets have hashes for the cache in force, and may fill it.
        bool may_wait = false;    ///< `resolve` may queue the misses. It clears this in the first round.
        bool may_gather = false;  ///< The worker is saturated, so they may wait for those of later bursts.
        bool lossless = false;    ///< The packets are from a capture, so the worker may wait for them.
    };

    /// What is known of each packet so far, under the stage that finds it out.
    struct Marks {
        // look up
        BurstMask hits = 0;        ///< The cache had an entry that still holds.
        BurstMask has_denial = 0;  ///< The cache has a Denial for its flow, perhaps for another state.
        BurstMask denied = 0;      ///< That Denial holds for this packet, and nothing can overturn it.
        BurstMask uncounted = 0;   ///< Not yet counted as a hit or a miss.
        // track
        BurstMask tracked = 0;  ///< Its state is final. The others pass `track` again in the next round.
        BurstMask has_connection = 0;
        BurstMask plain = 0;       ///< It is known to be TCP or UDP, without IP options, and not a fragment.
        BurstMask translated = 0;  ///< translation() applies.
        BurstMask opening = 0;     ///< It has no connection, and may open one.
        BurstMask repeats = 0;     ///< An earlier packet of the burst may open that same connection.
        BurstMask first_fragments = 0;
        BurstMask later_fragments = 0;
        // resolve
        BurstMask resolved = 0;     ///< It has its flow's verdict, which holds for the state in `states`.
        BurstMask fresh = 0;        ///< That verdict is new, and is to be cached.
        BurstMask has_dnat = 0;     ///< It has no connection, and a `dnat` entry has changed its destination.
        bool has_rerouted = false;  ///< `rerouted` is filled in.
        // judge
        BurstMask judged = 0;     ///< Its verdict is final.
        BurstMask overruled = 0;  ///< Its verdict may differ from its flow's, which is in `flow_verdicts`.
    };

    // parse
    ByPacket<packet::Summary> summaries;  ///< With the keys as they arrived.
    ByPacket<rte_mbuf*> frames{};
    std::size_t count = 0;
    Mode mode;
    Marks marks;

    // look up, resolve and judge
    ByPacket<classify::Verdict> verdicts;
    // commit
    ByPacket<const snapshot::Adjacency*> neighbors{};

    // The rest is untouched by a config without state, NAT or per-packet rules.
    ByPacket<cache::Result> entries{};  ///< What the cache has for a tracked flow. See Denial.
    ByPacket<config::ConnectionState> states{};
    ByPacket<conntrack::Handle> handles;
    ByPacket<conntrack::Connection*> connections{};
    ByPacket<packet::Summary> rerouted;
    ByPacket<conntrack::Tuple> translations;  ///< Of translated packets that have no connection.
    ByPacket<classify::Verdict> flow_verdicts;
    ByPacket<eal::Cycles> deadlines{};  ///< With Origin::held: when each gives up waiting.
    ByPacket<MetLimits> met_limits;     ///< Of `marks.first_fragments`.

    /// Forgets all but what `parse` has filled in.
    void begin(Mode how) {
        mode = how;
        marks = {};
    }

    [[nodiscard]] std::span<const packet::Summary> packets() const { return {summaries.data(), count}; }
    [[nodiscard]] ParsedPacket parsed(std::size_t i) const { return {summaries[i], frames[i]}; }
    [[nodiscard]] conntrack::Datagram datagram(std::size_t i) const {
        return conntrack::Datagram::of(summaries[i], ip_bytes(summaries[i], frames[i]));
    }

    /// The packets as routes and rules see them: the destination after NAT, and the source before it.
    [[nodiscard]] const packet::Summary* routed() const {
        return marks.has_rerouted ? rerouted.data() : summaries.data();
    }
    /// A packet's key in routed(), for NAT to change its destination.
    packet::FlowKey& reroute(std::size_t i) {
        if (!marks.has_rerouted) [[unlikely]]
            copy_to_rerouted();
        return rerouted[i].key;
    }

    /// The tuple that NAT gives a packet in `marks.translated`.
    [[nodiscard]] conntrack::Tuple translation(std::size_t i) const;
    /// Adds to `details` what tracking and NAT know of a packet.
    void add_tracking_details(std::size_t i, config::Details& details) const {
        details.state = states[i];
        details.before_nat = &summaries[i].key;
        details.has_dnat = (marks.has_connection & bit_of(i)) != 0
                               ? connections[i]->has(conntrack::Connection::has_dnat)
                               : (marks.has_dnat & bit_of(i)) != 0;
    }

    /// Gives a packet that has no connection its key after destination NAT.
    void take_dnat(std::size_t i, const packet::FlowKey& key) {
        reroute(i) = key;
        marks.has_dnat |= bit_of(i);
    }
    /// Gives a packet the final verdict, and any translation, that were decided before it joined this burst.
    void take_decision(std::size_t i, classify::Verdict verdict,
                       const std::optional<conntrack::Tuple>& translation);
    /// Gives one packet a verdict of its own, and keeps that of its flow.
    void overrule(std::size_t i, classify::Verdict verdict) {
        flow_verdicts[i] = flow_verdict(i);
        verdicts[i] = verdict;
        marks.overruled |= bit_of(i);
    }
    /// Drops a packet that the rules have let pass.
    void refuse(std::size_t i, packet::Fate reason) {
        classify::Verdict verdict = verdicts[i];
        verdict.fate = reason;
        overrule(i, verdict);
    }
    [[nodiscard]] const classify::Verdict& flow_verdict(std::size_t i) const {
        return (marks.overruled & bit_of(i)) != 0 ? flow_verdicts[i] : verdicts[i];
    }
    /// Whether a packet has the fate and the next hop of its flow's verdict.
    [[nodiscard]] bool leaves_as_its_flow(std::size_t i) const {
        return verdicts[i].fate == flow_verdict(i).fate && verdicts[i].hop == flow_verdict(i).hop;
    }

private:
    [[gnu::noinline]] void copy_to_rerouted();
};

/// Takes all the packets of a burst that have waited through the pipeline. See Worker::process().
using Release = std::function<void(Burst&)>;

/// A worker's time, read once for all of its stages.
struct WorkerClock {
    eal::Cycles cycles = 0;                ///< When this pass of its loop began.
    std::chrono::nanoseconds flow_time{};  ///< When the latest packets arrived. See ArrivalClock.
};

}  // namespace sluice::datapath
