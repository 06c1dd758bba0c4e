#pragma once

#include "sluice/control/stream.hpp"
#include "sluice/runtime/connection_thread.hpp"

namespace sluice::control {

/// Serves `sluice connections`: lists the connections that match the request's filters, deletes them, or
/// follows their events. `mirror` is null without `kernel:`.
void serve_connections(const Request& request, const runtime::Dataplane& dataplane,
                       runtime::ConnectionThread* mirror, const Stream& stream);

}  // namespace sluice::control
