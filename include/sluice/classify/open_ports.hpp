#pragma once

#include <optional>
#include <string>

#include "sluice/classify/tables.hpp"

namespace sluice::classify {

/// With `kernel:`, a warning if the rules let new connections reach Linux's daemons from an interface whose
/// transit traffic they drop. `tables` are built from `config`.
std::optional<std::string> open_ports_warning(const config::Config& config, const Tables& tables);

}  // namespace sluice::classify
