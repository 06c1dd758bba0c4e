#pragma once

#include <vector>

#include "sluice/classify/bit_prefix.hpp"
#include "sluice/config/config.hpp"

namespace sluice::classify {

/// Whether a rule's header fields match a key. It is for checking one rule; RuleIndex searches many.
bool header_matches(const config::Rule& rule, const packet::FlowKey& key);

/// What a rule's `src` or `dst` admits of one family. An empty list admits all of it.
std::vector<BitPrefix> prefixes_in(const std::vector<packet::Prefix>& listed, packet::Family family);

}  // namespace sluice::classify
