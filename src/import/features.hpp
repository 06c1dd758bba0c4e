#pragma once

#include <string>
#include <string_view>

namespace sluice::import {

/// The user's words for the unsupported feature that an iptables match or target, or an nftables expression
/// or statement, belongs to. For a `keyword` of no known feature it is `kind` and the quoted keyword.
std::string feature_of(std::string_view kind, std::string_view keyword);

/// Whether the iptables target or nftables key `keyword` concerns a mark or a traffic class.
bool is_mark(std::string_view keyword);

}  // namespace sluice::import
