#pragma once

#include "sluice/control/stream.hpp"
#include "sluice/runtime/dataplane.hpp"

namespace sluice::control {

/// Serves `sluice set`. The request's arguments are `action`, and as that needs them `name`, `json`,
/// `timeout` and `entries`, which has the form of a set file.
void serve_set_request(const Request& request, const runtime::Dataplane& dataplane, const Stream& stream);

}  // namespace sluice::control
