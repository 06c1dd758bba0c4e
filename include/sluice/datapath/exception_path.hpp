#pragma once

#include <functional>

#include "sluice/counters/counters.hpp"
#include "sluice/datapath/verdict_sink.hpp"
#include "sluice/port/punt_queues.hpp"

namespace sluice::datapath {

/// Hands a request to the host, with its frame if it has one. On false the frame stays the caller's.
using PuntFunction = std::function<bool(const port::PuntRequest&)>;

/// The ways out of a worker other than a port. Each counts the packet and takes its frame.
class ExceptionPath {
public:
    ExceptionPath(counters::WorkerCounters& counters, PuntFunction to_host, VerdictSink& sink)
        : counters_(counters), to_host_(std::move(to_host)), sink_(sink) {}

    void drop(rte_mbuf* frame, packet::Fate reason, classify::RuleId rule = {});
    /// Drops the packets in `mask`, each for the reason in its verdict.
    void drop(const Burst& burst, const Results& verdicts, cache::BurstMask mask);
    /// The host then sends the ICMP error or the reset that `cause` calls for.
    void drop_with_icmp(const ParsedPacket& parsed, packet::DropCause cause, classify::RuleId rule);
    void punt(const ParsedPacket& parsed, port::PuntRequest::Kind kind, classify::RuleId rule = {});

    /// Asks the host for a neighbour's MAC. Returns whether it had room for the request.
    bool request_resolution(const config::OnLink& neighbor);

private:
    void count(rte_mbuf* frame, packet::Fate fate, classify::RuleId rule);

    counters::WorkerCounters& counters_;
    PuntFunction to_host_;
    VerdictSink& sink_;
};

}  // namespace sluice::datapath
