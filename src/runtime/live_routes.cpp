#include "sluice/runtime/live_routes.hpp"

namespace sluice::runtime {

void LiveRoutes::set_config(const config::Config& config, const classify::Tables& tables) {
    const std::lock_guard lock{mutex_};
    addresses_.resize(config.interfaces.size());
    auto fresh =
        fib_ && fib_->is_compatible(config) ? nullptr : std::make_unique<route::LiveFib>(config, fib_.get());
    publisher_.set_config(config, *tables.with_fib((fresh ? fresh : fib_)->view(targets_, addresses_)));
    if (fresh) fib_ = std::move(fresh);
}

void LiveRoutes::set_addresses(route::Fib::Addresses addresses) {
    const std::lock_guard lock{mutex_};
    if (addresses == addresses_) return;
    publisher_.set_fib(fib_->view(targets_, addresses), Publisher::Verdicts::change);
    addresses_ = std::move(addresses);
}

void LiveRoutes::apply(const kernel::RouteMirror::Batch& batch,
                       const std::vector<route::BackedTarget>& targets) {
    const std::lock_guard lock{mutex_};
    if (batch.has_new_targets || batch.has_altered_targets) {
        targets_ = targets;
        publisher_.set_fib(fib_->view(targets_, addresses_), batch.has_altered_targets
                                                                 ? Publisher::Verdicts::change
                                                                 : Publisher::Verdicts::stay);
    }
    fib_->set_all(batch.routes, unpublished_);
    if (unpublished_.empty()) return;
    unpublished_.finish();
    publisher_.note_route_changes(unpublished_);
    unpublished_ = {};
    fib_->reclaim();
}

}  // namespace sluice::runtime
