#pragma once

#include "sluice/control/stream.hpp"
#include "sluice/runtime/kernel_thread.hpp"

namespace sluice::control {

/// Serves `sluice routes`, which can have millions of lines. They are made and sent in slices, so they take
/// little memory, and a slow client holds up nothing in the router. `linux_side` is null without `kernel:`.
void list_routes(const Request& request, const runtime::Dataplane& dataplane,
                 const runtime::KernelThread* linux_side, const Stream& stream);

/// The route that covers `address`, among the config's and Linux's.
std::optional<route::RouteOrigin> find_route(const route::RouteFinder& finder,
                                             const runtime::KernelThread* linux_side,
                                             const packet::IpAddress& address);

}  // namespace sluice::control
