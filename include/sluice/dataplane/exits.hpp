#pragma once

#include "sluice/dataplane/counters.hpp"
#include "sluice/dataplane/host_channel.hpp"
#include "sluice/dataplane/journal.hpp"

namespace sluice::dataplane {

/// The ways out of a worker other than a port. Each counts the packet and takes its frame.
class Exits {
public:
    /// A dry run has a journal and no host.
    Exits(WorkerCounters& counters, HostChannel* host, Journal* journal)
        : counters_(counters), host_(host), journal_(journal) {}

    void drop(rte_mbuf* frame, packet::Fate reason, classify::RuleId rule = {});
    /// Drops it, and lets the host tell the sender.
    void reject(rte_mbuf* frame, const packet::Summary& summary, packet::Fate reason, classify::RuleId rule,
                std::uint32_t mtu = 0);
    void deliver(rte_mbuf* frame, const packet::Summary& summary, HostRequest::Kind kind,
                 classify::RuleId rule = {});

    /// Returns whether the host had room for the request.
    bool ask_to_resolve(const config::OnLink& neighbor);

    [[nodiscard]] Journal* journal() const { return journal_; }
    [[nodiscard]] packet::Origin origin() const {
        return journal_ == nullptr ? packet::Origin::wire : packet::Origin::capture;
    }

private:
    void count(rte_mbuf* frame, packet::Fate fate, classify::RuleId rule);

    WorkerCounters& counters_;
    HostChannel* host_;
    Journal* journal_;
};

}  // namespace sluice::dataplane
