#pragma once

#include <functional>
#include <memory>
#include <optional>

#include "sluice/datapath/arrival_clock.hpp"
#include "sluice/datapath/exception_path.hpp"
#include "sluice/datapath/misses/bypass.hpp"
#include "sluice/eal/cpus.hpp"
#include "sluice/port/punt_queues.hpp"
#include "sluice/snapshot/snapshot.hpp"

namespace sluice::runtime {

class LiveRoutes;

/// The defaults are those of a live router. What is pointed to must outlive the dataplane.
struct DataplaneOptions {
    datapath::VerdictSink* sink = nullptr;
    const datapath::ArrivalClock* arrivals = nullptr;
    datapath::PuntFunction to_host;  ///< In place of punt_queues().
    std::optional<packet::InterfaceId>
        entry;  ///< Where all frames count as arriving, in place of their port.
    /// How long a worker waits for a port that takes nothing. By default it waits only if it reads a capture.
    std::optional<eal::Cycles> tx_timeout;
    /// Stands for each unknown neighbour's MAC, so that no packet is held.
    std::optional<packet::MacAddress> placeholder_mac;
    cache::Shadowing shadowing = cache::Shadowing::sampled;
    std::optional<datapath::BypassSchedule> bypass{
        std::in_place};            ///< Without it, the cache sees every packet.
    bool has_live_routes = false;  ///< Whether addresses and further routes come from live_routes().
    /// Called by each slow-path lcore before it looks for work, so that a test can stall it.
    std::function<void()> slow_path_gate;
};

/// The running packet path: workers and slow-path lcores over a set of ports. Any thread may call any
/// function, but for start() and stop(), which belong to the owner.
class Dataplane {
public:
    /// `ports` must outlive it.
    Dataplane(const config::Config& config, const std::shared_ptr<const classify::Tables>& tables,
              port::PortSet& ports, const eal::CpuPlan& cpus, DataplaneOptions options = {});
    Dataplane(const Dataplane&) = delete;
    Dataplane& operator=(const Dataplane&) = delete;
    ~Dataplane();

    void start();
    /// Stops receiving, lets the packets inside finish, and ends the lcores. Any packet still waiting
    /// after a few seconds is dropped as `shutdown`. Stop the host thread first.
    void stop();
    /// Whether all inputs are captures, and their last packet has been dealt with.
    [[nodiscard]] bool finished() const;

    /// Puts a config in force, as the next generation, and returns once no worker can use an old verdict.
    /// Interfaces may differ in their addresses alone, and `lcores` not at all. If it throws, nothing
    /// changed.
    void reconfigure(const config::Config& config, const std::shared_ptr<const classify::Tables>& tables);
    /// Replaces the learnt neighbours, and returns once every worker has them. That can take a millisecond.
    void set_neighbors(std::vector<snapshot::LearnedNeighbor> neighbors);
    /// The same, but it does nothing and returns false while another change, such as a reload, is being
    /// published.
    bool try_set_neighbors(std::vector<snapshot::LearnedNeighbor> neighbors);
    /// Has routes and `via` avoid these gateways, which must be sorted. It fails as try_set_neighbors() does.
    bool try_set_silent_gateways(std::vector<config::OnLink> gateways);
    /// Polls every port, and publishes any change of state, MAC or MTU in the snapshot's `links`. One thread
    /// should call it several times a second. While another change is being published, it returns false and
    /// leaves the links to the next call.
    bool poll_links();
    /// For the host thread, which sets the receive filters.
    [[nodiscard]] port::Port& port(port::PortId id);
    void set_tap_states(std::vector<port::TapState> states);
    /// Returns once every worker has started or stopped recording for it.
    void set_capturing(const std::shared_ptr<capture::Capture>& capture, bool is_running);
    /// The same for the samples of one `sluice talkers`. Throws InputError if too many are running.
    void set_sampling(const std::shared_ptr<capture::SampleQueue>& queue, bool is_running);
    [[nodiscard]] LiveRoutes& live_routes();

    /// Calls `act` with the snapshot in force, which stays in force until it returns.
    void between_changes(const std::function<void(const snapshot::Snapshot&)>& act) const;
    /// The snapshot in force. This never waits for a reload.
    [[nodiscard]] std::shared_ptr<const snapshot::Snapshot> snapshot() const;
    [[nodiscard]] counters::Totals totals() const;
    /// How many packets the ports have delivered. Unlike totals(), this is cheap and never waits.
    [[nodiscard]] std::uint64_t received() const;
    [[nodiscard]] port::PuntQueues& punt_queues();

private:
    struct Parts;
    std::unique_ptr<Parts> parts_;
};

}  // namespace sluice::runtime
