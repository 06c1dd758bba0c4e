#pragma once

#include "sluice/config/config.hpp"

namespace sluice::rules {

/// Fragments after the first have no ports. This finds the first rule that forwards by port, and whose later
/// fragments are left to a default action that drops them. Null if there is none, or if a rule has
/// `fragment: true`, which shows that the author has thought of them.
const config::Rule* find_rule_that_loses_fragments(const config::Config& config);

}  // namespace sluice::rules
