#pragma once

#include "sections.hpp"

/// Readers for the keys of a rule that test or change the router's state: limits and dynamic sets.
namespace sluice::config {

/// The value of `limit` or `over_limit`.
Limit read_limit(const YamlNode& value, bool over);
/// The value of `over_connections`. `over` is false if it stands under `not`.
ConnectionLimit read_connection_limit(const YamlNode& value, bool over);
/// The value of `src` or `dst`, if it names a dynamic set.
std::optional<SetTest> read_set_test(const YamlNode& value, Side side, bool negated, const Draft& draft);
/// The value of `add_src_to` or `add_dst_to`.
SetAddition read_addition(const YamlNode& value, Side side, const Draft& draft);

}  // namespace sluice::config
