#include "sluice/dataplane/idler.hpp"

#include <algorithm>
#include <thread>

#include <rte_pause.h>

namespace sluice::dataplane {

using namespace std::chrono_literals;

Idler::Idler(config::Lcores::Idle mode, bool shares_cpu)
    : polls_(mode == config::Lcores::Idle::poll), yields_(shares_cpu), spin_(to_cycles(50us)) {}

std::chrono::nanoseconds Idler::rest(Cycles now) const {
    const Cycles idle = now - last_work_;
    if (!polls_ && idle > spin_) {
        const auto share = std::chrono::duration_cast<std::chrono::nanoseconds>(to_seconds(idle) / 4);
        return std::min<std::chrono::nanoseconds>(share, 1ms);
    }
    if (yields_) {
        std::this_thread::yield();
    } else {
        rte_pause();
    }
    return 0ns;
}

}  // namespace sluice::dataplane
