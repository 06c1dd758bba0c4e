#pragma once

#include <memory>
#include <vector>

#include "sluice/capture/capture.hpp"
#include "sluice/capture/samples.hpp"
#include "sluice/classify/inspector.hpp"
#include "sluice/conntrack/table.hpp"
#include "sluice/counters/counters.hpp"
#include "sluice/counters/totals.hpp"
#include "sluice/route/changes.hpp"
#include "sluice/snapshot/adjacency.hpp"

namespace sluice::snapshot {

/// Changes whenever earlier verdicts or hashes become invalid. Each epoch has new, empty caches.
enum class Epoch : std::uint64_t {};

/// Rises by one with each Epoch, and with each batch of route changes. Route changes keep the caches.
enum class Revision : std::uint64_t {};

/// The state that only one worker writes. It is allocated off the data path.
struct WorkerState {
    std::shared_ptr<cache::FlowCache> cache;
    std::shared_ptr<counters::RuleCounters> rules;
    std::shared_ptr<classify::Inspector> inspector;
};

struct ActiveCapture {
    std::shared_ptr<capture::Capture> capture;
    std::optional<classify::RuleId> rule;  ///< The id of Capture::rule, if this config has that rule.
};

/// All that the lcores read and that can change. Each change makes a new one, which shares the rest.
struct Snapshot {
    std::uint64_t serial = 0;  ///< Unique, unlike the snapshot's address, which may be reused.
    counters::Generation generation{};
    Epoch epoch{};
    Revision revision{};
    std::shared_ptr<const route::Changes> route_changes;  ///< Since the revision before, within one epoch.
    std::shared_ptr<const config::Config> config;
    std::shared_ptr<const port::Links> links;
    std::shared_ptr<const classify::Tables> tables;
    std::shared_ptr<const Adjacencies> adjacencies;
    std::shared_ptr<conntrack::Table> connections;  ///< Null unless they are tracked. It outlives reloads.
    std::shared_ptr<const std::vector<port::GsoFilter>> gso_filters;  ///< By port.
    std::vector<ActiveCapture> captures;
    std::shared_ptr<capture::SampleQueue> sflow_samples;  ///< Null without `sflow`.
    std::vector<std::shared_ptr<capture::SampleQueue>> talker_samples;
    std::vector<WorkerState> workers;
    std::vector<config::OnLink> silent_gateways;  ///< Sorted.
    bool has_had_uplinks = false;                 ///< Whether the routes have ever had more than one uplink.
    bool has_had_dnat = false;                    ///< Whether any config so far has had a `dnat` entry.
    bool steers = false;  ///< Whether a connection may have a path of its own. See datapath/steer.hpp.

    [[nodiscard]] route::Outages outages() const { return {links->down(), silent_gateways}; }
};

}  // namespace sluice::snapshot
