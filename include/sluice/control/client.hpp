#pragma once

#include <optional>
#include <string>

#include "sluice/control/request.hpp"

namespace sluice::control {

/// Asks the router at `socket`, or else at a default path, and returns its answer. Throws config::InputError
/// if the router finds its config at fault, and std::runtime_error for any other failure.
std::string ask(const std::optional<std::string>& socket, const Request& request);

}  // namespace sluice::control
