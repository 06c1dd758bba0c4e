#include "sluice/datapath/idle/idle_backoff.hpp"

#include <algorithm>
#include <thread>

#include <rte_pause.h>

namespace sluice::datapath {

using namespace std::chrono_literals;

IdleBackoff::IdleBackoff(config::Lcores::Idle mode, bool shares_cpu)
    : polls_(mode == config::Lcores::Idle::poll), yields_(shares_cpu), spin_(eal::to_cycles(50us)) {}

std::chrono::nanoseconds IdleBackoff::rest(eal::Cycles now) const {
    const eal::Cycles idle = now - last_work_;
    if (!polls_ && idle > spin_) {
        const auto share = std::chrono::duration_cast<std::chrono::nanoseconds>(eal::to_seconds(idle) / 4);
        return std::min<std::chrono::nanoseconds>(share, 1ms);
    }
    if (yields_) {
        std::this_thread::yield();
    } else {
        rte_pause();
    }
    return 0ns;
}

}  // namespace sluice::datapath
