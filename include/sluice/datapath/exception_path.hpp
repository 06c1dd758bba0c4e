#pragma once

#include <functional>

#include "sluice/counters/counters.hpp"
#include "sluice/datapath/reports/sampler.hpp"
#include "sluice/datapath/reports/verdict_sink.hpp"
#include "sluice/port/punt_queues.hpp"
#include "sluice/snapshot/snapshot.hpp"

namespace sluice::datapath {

/// Hands a request to the host, with its frame if it has one. On false the frame stays the caller's.
using PuntFunction = std::function<bool(const port::PuntRequest&)>;

/// The ways out of a worker other than a port. Each counts the packet and takes its frame.
class ExceptionPath {
public:
    ExceptionPath(counters::WorkerCounters& counters, PuntFunction to_host, VerdictSink& sink,
                  Sampler& sampler)
        : counters_(counters), to_host_(std::move(to_host)), sink_(sink), sampler_(sampler) {}

    void adopt(const snapshot::Snapshot& snapshot, const snapshot::WorkerState& state) {
        tables_ = snapshot.tables.get();
        rule_counters_ = state.rules->data();
    }

    /// Drops a packet, and leaves the rule's counter alone.
    void drop(rte_mbuf* frame, packet::Fate reason, classify::RuleId rule = {});
    /// These two take a packet that has no verdict. They offer it to the sampler, which has not seen it.
    void drop(const ParsedPacket& parsed, packet::Fate reason) {
        sampler_.run(parsed, reason);
        drop(parsed.frame, reason);
    }
    void punt(const ParsedPacket& parsed, port::PuntRequest::Kind kind) {
        sampler_.run(parsed, packet::Fate::local);
        punt(parsed, kind, {});
    }

    /// Drops a packet, and has the host send any ICMP error or reset. This and the next two count the packet
    /// under its rule.
    void refuse(const ParsedPacket& parsed, classify::RuleId rule, packet::DropCause cause);
    /// Drops those of `packets` whose verdict is a drop with no answer, and returns them.
    BurstMask drop_silently(const Burst& burst, BurstMask packets);
    /// Hands the host a packet for the router itself.
    void deliver(const ParsedPacket& parsed, classify::RuleId rule);

    /// Asks the host for a neighbour's MAC. Returns whether it had room for the request.
    bool request_resolution(const config::OnLink& neighbor);

private:
    void punt(const ParsedPacket& parsed, port::PuntRequest::Kind kind, classify::RuleId rule);
    void count(rte_mbuf* frame, packet::Fate fate, classify::RuleId rule);
    void count_rule(classify::RuleId rule, const rte_mbuf* frame) {
        rule_counters_[static_cast<std::size_t>(rule)].add_one(frame->pkt_len);
    }

    counters::WorkerCounters& counters_;
    PuntFunction to_host_;
    VerdictSink& sink_;
    Sampler& sampler_;
    const classify::Tables* tables_ = nullptr;
    counters::TrafficCounter* rule_counters_ = nullptr;
};

}  // namespace sluice::datapath
