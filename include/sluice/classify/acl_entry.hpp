#pragma once

#include <optional>

#include "sluice/classify/bit_prefix.hpp"
#include "sluice/config/config.hpp"

namespace sluice::classify {

/// One combination of the values that a rule lists.
struct AclEntry {
    BitPrefix src;
    BitPrefix dst;
    config::PortRange sport;
    config::PortRange dport;
    std::optional<packet::Protocol> protocol;
    std::optional<packet::InterfaceId> in;
    std::optional<bool> later_fragment;
    std::uint32_t rank = 0;  ///< Of the entries that match a key, the lowest rank wins.
};

}  // namespace sluice::classify
