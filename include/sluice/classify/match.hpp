#pragma once

#include "sluice/config/config.hpp"

namespace sluice::classify {

/// Whether a rule's header fields match a key. It is for checking one rule; RuleIndex searches many.
bool header_matches(const config::Rule& rule, const packet::FlowKey& key);

}  // namespace sluice::classify
