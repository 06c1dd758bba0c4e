#include "sluice/datapath/misses/bypass.hpp"

#include <algorithm>
#include <numeric>

namespace sluice::datapath {
namespace {

/// The cache stays in use unless bursts without it take less than this share of the time.
constexpr float worthwhile_share = 0.97F;
/// A burst that takes more than this many times the median met an interrupt or another thread, and is left
/// out.
constexpr float interrupted_ratio = 8;

}  // namespace

void Bypass::advance() {
    switch (step_) {
        case Step::warm_up: step_ = Step::time_with; break;
        case Step::time_with:
            cost_with_cache_ = typical_cost();
            step_ = Step::time_without;
            break;
        case Step::time_without:
            step_ =
                typical_cost() < worthwhile_share * cost_with_cache_ ? Step::stay_without : Step::stay_with;
            break;
        case Step::stay_with:
        case Step::stay_without: step_ = Step::warm_up; break;
    }
    done_ = 0;
}

// The mean, since the burst that answers gathered misses pays for several.
float Bypass::typical_cost() {
    const std::span costs{costs_.data(), done_};
    std::ranges::nth_element(costs, costs.begin() + done_ / 2);
    const float most = interrupted_ratio * costs[done_ / 2];
    const auto kept = std::partition(costs.begin(), costs.end(), [&](float cost) { return cost <= most; });
    return std::accumulate(costs.begin(), kept, 0.0F) / static_cast<float>(kept - costs.begin());
}

}  // namespace sluice::datapath
