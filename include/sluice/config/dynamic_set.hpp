#pragma once

#include <chrono>
#include <memory>
#include <optional>
#include <string>

#include "sluice/config/set.hpp"
#include "sluice/packet/flow_key.hpp"

namespace sluice::config {

/// How long an entry stays in a dynamic set.
using Timeout = std::chrono::milliseconds;
inline constexpr Timeout no_timeout = Timeout::max();

struct SetEntry {
    packet::Prefix prefix;
    std::optional<Timeout> timeout;  ///< Unset for the set's default.
};

/// The settings of a set that commands and rules change while the router runs.
struct DynamicSet {
    std::uint32_t max = 65'536;
    Timeout timeout = no_timeout;
    std::shared_ptr<const std::vector<SetEntry>> initial;  ///< From its `file`. Null without one.

    bool operator==(const DynamicSet&) const = default;
};

/// One of a packet's two addresses.
enum class Side : std::uint8_t { src, dst };

inline packet::IpAddress address_on(Side side, const packet::FlowKey& key) {
    return side == Side::src ? key.src() : key.dst();
}

/// A rule's `src` or `dst` that names a dynamic set. The whole field is then tested for each packet, and is
/// left out of the rule's Match.
struct SetTest {
    Side side{};
    bool negated = false;              ///< The field stands under `not`.
    std::vector<std::string> dynamic;  ///< The names of the dynamic sets.
    Set others;                        ///< Everything else that the field lists.

    bool operator==(const SetTest&) const = default;
};

/// A rule's `add_src_to` or `add_dst_to`.
struct SetAddition {
    Side side{};
    std::string set;

    bool operator==(const SetAddition&) const = default;
};

}  // namespace sluice::config
