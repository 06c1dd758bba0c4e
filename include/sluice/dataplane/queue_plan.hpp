#pragma once

#include <vector>

#include "sluice/dataplane/links.hpp"

namespace sluice::dataplane {

/// An RX queue, and what its worker is to do with it.
struct RxQueue {
    PortId port{};
    QueueId queue{};
    packet::InterfaceId native{};
    bool spread = false;
};

/// Deals the RX queues of all ports out to the workers, and returns each worker's.
std::vector<std::vector<RxQueue>> plan_queues(const PortSet& ports, const Links& links, std::size_t workers,
                                              config::Lcores::Spread spread);

}  // namespace sluice::dataplane
