#pragma once

#include "sluice/datapath/commit.hpp"
#include "sluice/datapath/queues/hold_queue.hpp"
#include "sluice/datapath/reports/capture_tap.hpp"
#include "sluice/datapath/transmit.hpp"
#include "sluice/packet/rewrite.hpp"

namespace sluice::datapath {

[[gnu::always_inline]] inline void rewrite_ip(std::uint8_t* ip, packet::Family family, std::uint8_t dscp) {
    packet::lower_hop_limit(family, ip);
    if (dscp != classify::Verdict::keep_dscp) packet::set_dscp(family, ip, dscp);
}

/// The stage `rewrite`: the only place that writes NAT, the TTL, the DSCP and the link header. It hands each
/// packet on in its order: to the transmitter, the hold queue or the exception path. It decides nothing.
class Rewriter {
public:
    Rewriter(ExceptionPath& exceptions, HoldQueue& held, Transmitter& transmitter, VerdictSink& sink,
             const CaptureTap& capture, rte_mempool* pool)
        : exceptions_(exceptions),
          held_(held),
          transmitter_(transmitter),
          sink_(sink),
          capture_(capture),
          pool_(pool) {}

    void adopt(const snapshot::Snapshot& snapshot, const snapshot::WorkerState& state) {
        snapshot_ = &snapshot;
        rule_counters_ = state.rules->data();
        has_rules_ = !snapshot.tables->rules().empty();
    }

    void run(const Burst& burst, BurstMask packets, const Departures& departures);

private:
    /// Sends packets that are all in Departures::fast().
    void send_fast(const Burst& burst, BurstMask packets, const Departures& departures);

    // The rest takes one packet of any kind, and is in rewrite_general.cpp.
    void finish_general(const Burst& burst, std::size_t i, const Departures& departures);
    void send(const Burst& burst, std::size_t i, bool is_too_long);
    void refuse(const Burst& burst, std::size_t i);
    void send_fragments(const ParsedPacket& parsed, Outcome outcome, const snapshot::Adjacency& next,
                        std::uint32_t mtu);
    /// Returns how many fragments it made of the frame, whose Ethernet header it removes.
    std::size_t fragment(const ParsedPacket& parsed, const snapshot::Adjacency& next, std::uint32_t mtu,
                         std::span<rte_mbuf*> fragments);
    void send_gso(const ParsedPacket& parsed, classify::RuleId rule, const snapshot::Adjacency& next,
                  std::uint32_t mtu);

    ExceptionPath& exceptions_;
    HoldQueue& held_;
    Transmitter& transmitter_;
    VerdictSink& sink_;
    const CaptureTap& capture_;
    rte_mempool* pool_;

    const snapshot::Snapshot* snapshot_ = nullptr;
    counters::TrafficCounter* rule_counters_ = nullptr;
    bool has_rules_ = false;
};

}  // namespace sluice::datapath
