#pragma once

#include <mutex>
#include <set>

#include "sluice/kernel/route_mirror.hpp"
#include "sluice/runtime/publisher.hpp"

namespace sluice::runtime {

/// Keeps the routes that lcores read in step with Linux and with reloads. Any thread may call it, and its
/// slow work holds up no other user of the publisher.
class LiveRoutes {
public:
    explicit LiveRoutes(Publisher& publisher) : publisher_(publisher) {}

    /// In place of Publisher::set_config(). Other routes in the config make a new table, so all change at
    /// once.
    void set_config(const config::Config& config, const classify::Tables& tables);
    void set_addresses(route::Fib::Addresses addresses, std::vector<packet::IpAddress> deprecated);
    /// With `kernel.compare_metrics`, a route that these outages hit yields to the other source's route.
    void set_outages(route::Outages outages);
    /// Returns once no lcore can use a verdict that the batch changed. If it throws, call it again.
    void apply(const kernel::RouteMirror::Batch& batch, const std::vector<route::BackedTarget>& targets);

private:
    void publish_changes();
    void report_hidden_routes();

    Publisher& publisher_;
    std::mutex mutex_;
    std::unique_ptr<route::LiveFib> fib_;
    std::vector<route::BackedTarget> targets_;
    route::Fib::Addresses addresses_;
    std::vector<packet::IpAddress> deprecated_;
    route::Outages outages_;
    route::Changes unpublished_;
    bool view_is_stale_ = false;         ///< It outlasts an apply() that throws.
    std::set<packet::Prefix> reported_;  ///< The hidden routes that the log has named for this `fib_`.
};

}  // namespace sluice::runtime
