#pragma once

#include <mutex>

#include "sluice/dataplane/ledger.hpp"
#include "sluice/dataplane/rcu.hpp"

namespace sluice::dataplane {

/// Turns each change of config, neighbours or links into the next Snapshot, and puts that in force.
/// Any thread may call it.
class Publisher {
public:
    Publisher(const Links& links, std::span<const std::unique_ptr<WorkerCounters>> counters, SnapshotRcu& rcu,
              bool dry_run)
        : links_(links), counters_(counters), rcu_(rcu), dry_run_(dry_run) {}

    void set_config(const config::Config& config, std::shared_ptr<const classify::Tables> tables);
    void set_neighbors(std::vector<LearntNeighbor> neighbors);
    void set_links_down(std::vector<packet::InterfaceId> down);

    [[nodiscard]] std::shared_ptr<const Snapshot> current() const;
    /// Fills all of `totals` that the workers count. Ports, `received` and `seconds` are left alone.
    void report(Totals& totals) const;

private:
    void renew_caches(Snapshot& next) const;
    void renew_adjacencies(Snapshot& next) const;
    void put_in_force(Snapshot next);
    [[nodiscard]] std::vector<WorkerTotals> read_workers() const;

    const Links& links_;
    std::span<const std::unique_ptr<WorkerCounters>> counters_;
    SnapshotRcu& rcu_;
    bool dry_run_;

    mutable std::mutex mutex_;
    std::shared_ptr<const Snapshot> current_;
    std::vector<LearntNeighbor> learnt_;
    std::vector<packet::InterfaceId> down_;
    Ledger ledger_;
};

}  // namespace sluice::dataplane
