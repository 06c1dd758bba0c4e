#pragma once

#include "nft_match.hpp"

namespace sluice::import {

/// The statements of a rule, or one expression, in about the words of `nft list ruleset`. It is for people to
/// read, and any JSON gives some text.
std::string nft_text(const Json& value);

}  // namespace sluice::import
