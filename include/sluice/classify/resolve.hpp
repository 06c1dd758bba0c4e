#pragma once

#include "sluice/classify/tables.hpp"

namespace sluice::classify {

/// At most cache::max_burst packets that have no verdict yet.
struct Unresolved {
    /// A packet of a translated connection already has that connection's destination in its key.
    std::span<packet::Summary> packets;
    /// Each packet's state, and its key as it arrived. It may be null if connections are not tracked.
    config::Details* details = nullptr;
    /// The packets that may open a connection. The `dnat` entries choose their destinations.
    cache::BurstMask opening = 0;
};

/// What `explain` wants to know about the way to a verdict.
struct Trace {
    RuleEffects& effects;               ///< It is told of each rule that a packet passes.
    const config::Rule** dnat_entries;  ///< By packet: set where one matches.
};

/// Takes packets through destination NAT, the routes and the rules, in that order, and sets their verdicts.
/// It writes each new destination into the packet's key, and returns the packets that got one.
///
/// A verdict is that of the packet's flow. With a `trace`, it is that of the very packet in `details`.
cache::BurstMask resolve(const Tables& tables, const Unresolved& unresolved, Verdict* verdicts,
                         const Trace* trace = nullptr);

}  // namespace sluice::classify
