#pragma once

#include "sluice/control/stream.hpp"
#include "sluice/runtime/dataplane.hpp"

namespace sluice::control {

/// Serves `sluice talkers`: samples packets for the request's `seconds`, and sends one report. With the
/// argument `follow` it sends a report every second until the client goes, which is how `top` uses it.
void report_talkers(const Request& request, runtime::Dataplane& dataplane, const Stream& stream);

}  // namespace sluice::control
