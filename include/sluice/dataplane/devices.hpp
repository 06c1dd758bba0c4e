#pragma once

#include "sluice/dataplane/cpus.hpp"
#include "sluice/dataplane/eal.hpp"
#include "sluice/dataplane/port.hpp"

namespace sluice::dataplane {

/// What the EAL must offer for open_ports() to work. Throws if a device is plainly not ready: see
/// preflight().
EalNeeds eal_needs(const config::Config& config, const CpuPlan& cpus);

/// Opens and starts every device that the config names. What it throws says what to do.
PortSet open_ports(const Eal& eal, const config::Config& config, const CpuPlan& cpus);

/// How many mbufs the router can hold at once outside the ports' own rings. With a pool this much larger
/// than those rings, no queue of the router's can starve reception.
std::size_t mbufs_held_by_router(const config::Config& config, const CpuPlan& cpus);

}  // namespace sluice::dataplane
