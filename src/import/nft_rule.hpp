#pragma once

#include "firewall.hpp"
#include "nft_match.hpp"

namespace sluice::import {

/// The rules that the statements of one nftables rule amount to. A chain's key is `key_prefix` and its name.
std::vector<Rule> read_nft_rule(const Json& statements, const std::string& key_prefix, NftMatches& matches);

}  // namespace sluice::import
