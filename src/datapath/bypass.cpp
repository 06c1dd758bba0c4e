#include "sluice/datapath/bypass.hpp"

#include <algorithm>
#include <numeric>

namespace sluice::datapath {
namespace {

/// The cache stays in use unless bursts without it take less than this share of the time.
constexpr float worthwhile_share = 0.97F;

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

// The slowest eighth is left out: those bursts met an interrupt or another thread.
float Bypass::typical_cost() {
    const auto kept = costs_.begin() + (done_ - done_ / 8);
    std::nth_element(costs_.begin(), kept, costs_.begin() + done_);
    return std::accumulate(costs_.begin(), kept, 0.0F);
}

}  // namespace sluice::datapath
