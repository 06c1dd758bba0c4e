#pragma once

#include <cstdint>
#include <string_view>

#include "sluice/packet/fate.hpp"

namespace sluice::config {

/// What a rule does with the packets that it matches. Each has a row in info(), and none an explicit number.
enum class Action : std::uint8_t { forward, drop, reject, go_on, jump, go_back };

/// Which rule a packet meets after one that it has matched.
enum class Next : std::uint8_t { none, following, first_of_chain, after_jump };

struct ActionInfo {
    std::string_view name;  ///< In the config. Empty for a number past the last action.
    Next next = Next::none;
    packet::Fate of_rule{};     ///< With Fate::forward, the routes or the rule's `via` decide.
    packet::Fate of_default{};  ///< When it is the `default_action`.
};

/// The table of actions. Parsing, the classifier and a reload's list of changes follow from it.
constexpr ActionInfo info(Action action) {
    using packet::Fate;
    switch (action) {
        case Action::forward: return {"forward", Next::none, Fate::forward, Fate::forward};
        case Action::drop: return {"drop", Next::none, Fate::rule, Fate::default_action};
        case Action::reject: return {"reject", Next::none, Fate::rejected, Fate::rejected};
        case Action::go_on: return {"continue", Next::following};
        case Action::jump: return {"jump", Next::first_of_chain};
        case Action::go_back: return {"return", Next::after_jump};
    }
    return {};
}

/// Whether it settles the packet's fate.
constexpr bool decides(Action action) {
    return info(action).next == Next::none;
}

/// Whether the packet is sent on, so that `dscp` and `via` have a meaning.
constexpr bool transmits(Action action) {
    return decides(action) && info(info(action).of_rule).handling == packet::Handling::transmit;
}

}  // namespace sluice::config
