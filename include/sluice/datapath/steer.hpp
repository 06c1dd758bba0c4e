#pragma once

#include "sluice/datapath/burst.hpp"
#include "sluice/snapshot/snapshot.hpp"

/// Gives a connection's packets that connection's path in place of the routes'. The initiator's packets take
/// the gateway that a `via` rule gave the first of them, and the replies of a connection that came in by
/// `dnat` leave by the uplink that it came from.
///
/// Only new verdicts are steered. A connection remembers the steered verdict, so its later packets cost
/// nothing more. Call these functions only if Snapshot::steers is set, and within a Tracker::Scope.
namespace sluice::datapath {

/// Steers those of `packets` that have a connection. `verdicts` is one of the burst's two arrays of verdicts.
void steer(const snapshot::Snapshot& snapshot, cache::Time now, Burst& burst, BurstMask packets,
           ByPacket<classify::Verdict>& verdicts);

/// Steers one verdict. `routed` and `details` are the packet's, as the rules have seen them.
void steer(const snapshot::Snapshot& snapshot, cache::Time now, conntrack::Handle handle,
           const packet::FlowKey& routed, const config::Details& details, classify::Verdict& verdict);

/// The pin of the connection that a packet opens.
conntrack::PinWord first_pin(const snapshot::Snapshot& snapshot, const Burst& burst, std::size_t i);

}  // namespace sluice::datapath
