#pragma once

#include <functional>
#include <mutex>
#include <span>

#include "sluice/runtime/retired_counters.hpp"
#include "sluice/snapshot/rcu.hpp"

namespace sluice::runtime {

/// Turns each change of config, neighbours or links into the next Snapshot, and puts that in force.
/// Any thread may call it. Changes take turns, and a reload's turn can be long. The threads that carry frames
/// therefore use only current() and the `try_` functions, which never wait for a turn.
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
    /// These three do nothing and return false while another thread has its turn.
    bool try_set_neighbors(std::vector<snapshot::LearnedNeighbor> neighbors);
    bool try_set_silent_gateways(std::vector<config::OnLink> gateways);
    /// Takes a state for each port, and publishes only if a link has changed.
    bool try_set_link_states(std::span<const port::LinkState> states);
    /// Takes a state for each interface, and publishes only if a link has changed.
    void set_tap_states(std::vector<port::TapState> states);

    void set_capturing(const std::shared_ptr<capture::Capture>& capture, bool is_running);
    void set_sampling(const std::shared_ptr<capture::SampleQueue>& queue, bool is_running);

    enum class Verdicts : std::uint8_t { stay, change };
    /// Another view of the live routes.
    void set_fib(std::shared_ptr<const route::Fib> fib, Verdicts verdicts);
    /// Has the workers forget their verdicts for these destinations.
    void note_route_changes(const route::Changes& changes);

    /// Calls `act` with the snapshot in force, which stays in force until it returns.
    void between_changes(const std::function<void(const snapshot::Snapshot&)>& act) const;
    /// The latest snapshot that every lcore has moved to.
    [[nodiscard]] std::shared_ptr<const snapshot::Snapshot> current() const;
    /// Fills all of `totals` that the workers count. Ports, `received` and `seconds` are left alone.
    void report(counters::Totals& totals) const;

private:
    void replace_neighbors(std::vector<snapshot::LearnedNeighbor> neighbors);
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
    std::vector<port::LinkState> link_states_;
    std::vector<port::TapState> taps_;
    mutable RetiredCounters retired_;

    mutable std::mutex in_force_mutex_;                   ///< Is held only to copy `in_force_`.
    std::shared_ptr<const snapshot::Snapshot> in_force_;  ///< Follows `current_` after each grace period.
};

}  // namespace sluice::runtime
