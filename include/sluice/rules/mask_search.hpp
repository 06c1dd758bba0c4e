#pragma once

#include <optional>
#include <span>

#include "sluice/rules/box.hpp"

namespace sluice::rules {

/// The bits for a hash node over `boxes`: many boxes should fix them all, and few to the same values.
/// Nothing if no such node would shorten a key's walk. The time that it takes is bounded.
std::optional<Point> choose_mask(std::span<const Box* const> boxes, packet::Family family);

}  // namespace sluice::rules
