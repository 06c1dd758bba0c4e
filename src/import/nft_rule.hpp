#pragma once

#include "firewall.hpp"
#include "nft_match.hpp"

namespace sluice::import {

/// Reads the statements of one nftables rule, and returns its parts. The key of a chain is `key_prefix` and
/// the chain's name.
std::vector<Rule> read_nft_rule(const Json& statements, const std::string& key_prefix, NftMatches& matches);

}  // namespace sluice::import
