#pragma once

#include <mutex>
#include <span>

#include "sluice/runtime/retired_counters.hpp"
#include "sluice/snapshot/rcu.hpp"

namespace sluice::runtime {

/// Turns each change of config, neighbours or links into the next Snapshot, and puts that in force.
/// Any thread may call it.
class Publisher {
public:
    Publisher(const port::PortSet& ports, std::span<const std::unique_ptr<counters::WorkerCounters>> counters,
              snapshot::SnapshotRcu& rcu, cache::Shadowing shadowing,
              std::optional<packet::MacAddress> placeholder_mac)
        : ports_(ports),
          counters_(counters),
          rcu_(rcu),
          shadowing_(shadowing),
          placeholder_mac_(placeholder_mac) {}

    void set_config(const config::Config& config, const classify::Tables& tables);
    void set_neighbors(std::vector<snapshot::LearnedNeighbor> neighbors);
    /// One for each port. Publishes only if a link has changed.
    void set_link_states(std::span<const port::LinkState> states);
    /// Likewise, one for each interface.
    void set_tap_states(std::vector<port::TapState> states);

    void set_capturing(const std::shared_ptr<capture::Capture>& capture, bool is_running);

    enum class Verdicts : std::uint8_t { stay, change };
    /// Another view of the live routes.
    void set_fib(std::shared_ptr<const route::Fib> fib, Verdicts verdicts);
    /// Has the workers forget their verdicts for these destinations.
    void note_route_changes(const route::Changes& changes);

    [[nodiscard]] std::shared_ptr<const snapshot::Snapshot> current() const;
    /// Fills all of `totals` that the workers count. Ports, `received` and `seconds` are left alone.
    void report(counters::Totals& totals) const;

private:
    void set_links(port::Links links);
    void renew_caches(snapshot::Snapshot& next) const;
    void renew_adjacencies(snapshot::Snapshot& next) const;
    void publish(snapshot::Snapshot next);

    const port::PortSet& ports_;
    std::span<const std::unique_ptr<counters::WorkerCounters>> counters_;
    snapshot::SnapshotRcu& rcu_;
    cache::Shadowing shadowing_;
    std::optional<packet::MacAddress> placeholder_mac_;

    mutable std::mutex mutex_;
    std::shared_ptr<const snapshot::Snapshot> current_;
    std::vector<snapshot::LearnedNeighbor> learned_;
    std::vector<port::TapState> taps_;
    mutable RetiredCounters retired_;
};

}  // namespace sluice::runtime
