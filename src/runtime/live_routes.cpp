#include "sluice/runtime/live_routes.hpp"

#include <spdlog/spdlog.h>

namespace sluice::runtime {

void LiveRoutes::set_config(const config::Config& config, const classify::Tables& tables) {
    const std::lock_guard lock{mutex_};
    addresses_.resize(config.interfaces.size());
    auto fresh =
        fib_ && fib_->is_compatible(config) ? nullptr : std::make_unique<route::LiveFib>(config, fib_.get());
    if (route::Changes unseen; fresh) fresh->compare_metrics(targets_, outages_, unseen);
    publisher_.set_config(config,
                          *tables.with_fib((fresh ? fresh : fib_)->view(targets_, addresses_, deprecated_)));
    if (!fresh) return;
    fib_ = std::move(fresh);
    reported_.clear();
}

void LiveRoutes::set_addresses(route::Fib::Addresses addresses, std::vector<packet::IpAddress> deprecated) {
    const std::lock_guard lock{mutex_};
    addresses.resize(addresses_.size());  // A reload may just have added a VLAN.
    if (addresses == addresses_ && deprecated == deprecated_) return;
    publisher_.set_fib(fib_->view(targets_, addresses, deprecated), Publisher::Verdicts::change);
    addresses_ = std::move(addresses);
    deprecated_ = std::move(deprecated);
}

void LiveRoutes::set_outages(route::Outages outages) {
    const std::lock_guard lock{mutex_};
    if (outages != outages_) fib_->compare_metrics(targets_, outages, unpublished_);
    outages_ = std::move(outages);
    publish_changes();
}

void LiveRoutes::apply(const kernel::RouteMirror::Batch& batch,
                       const std::vector<route::BackedTarget>& targets) {
    const std::lock_guard lock{mutex_};
    if (batch.has_other_targets || batch.has_altered_targets) {
        targets_ = targets;
        publisher_.set_fib(fib_->view(targets_, addresses_, deprecated_), batch.has_altered_targets
                                                                              ? Publisher::Verdicts::change
                                                                              : Publisher::Verdicts::stay);
        fib_->compare_metrics(targets_, outages_, unpublished_);
    }
    fib_->set_all(batch.routes, unpublished_);
    // With `via: default`, and for the replies to a port forward, a default route affects any destination.
    view_is_stale_ |= fib_->take_alternatives_change();
    if (view_is_stale_)
        publisher_.set_fib(fib_->view(targets_, addresses_, deprecated_), Publisher::Verdicts::change);
    view_is_stale_ = false;
    publish_changes();
}

void LiveRoutes::publish_changes() {
    report_hidden_routes();
    if (unpublished_.empty()) return;
    unpublished_.finish();
    publisher_.note_route_changes(unpublished_);
    unpublished_ = {};
    fib_->reclaim();
}

void LiveRoutes::report_hidden_routes() {
    constexpr std::size_t most_reported = 10;
    for (const packet::Prefix& prefix : fib_->take_hidden()) {
        if (reported_.size() == most_reported || !reported_.insert(prefix).second) continue;
        spdlog::warn(
            "kernel: the config's route to {} is used, although Linux has one with a lower metric; "
            "set kernel.compare_metrics to true if the lower metric should win",
            to_string(prefix));
    }
}

}  // namespace sluice::runtime
