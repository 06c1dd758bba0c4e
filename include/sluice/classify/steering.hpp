#pragma once

#include <optional>
#include <set>

#include "sluice/classify/tables.hpp"

/// Sending packets another way than the routes would: by a rule's `via`, by the gateway that their connection
/// is pinned to, or back by the uplink that their connection came from.
namespace sluice::classify {

/// Whether the rules have accepted a packet for another host, whether or not it has found a path.
constexpr bool is_transit(packet::Fate fate) {
    using enum packet::Fate;
    return fate == forward || fate == no_route || fate == link_down || fate == blackhole;
}

/// The path of a flow that `rule` has accepted with a `via`. If no gateway of the rule works, the routes take
/// over, unless they have nothing better or the rule forbids it. `code` is the Fib's for the destination.
route::NextHopGroups::Selection follow_via(const Tables& tables, RuleId rule, const packet::FlowKey& key,
                                           std::uint32_t code);

/// The gateway that a `via` rule gave the first packet of a connection. It holds only for one config.
struct Pin {
    RuleId rule = RuleId::none;  ///< RuleId::none if the connection follows the routes.
    route::HopId hop{};          ///< no_sole_hop if no path works.

    /// The pin that a connection gets from the verdict of its first packet.
    static Pin of(const Tables& tables, const packet::FlowKey& key, Verdict first);
    /// Asks the rules as if a packet of an open connection were its first. It counts and logs nothing.
    static Pin choose(const Tables& tables, const packet::FlowKey& routed, config::Details details,
                      cache::Time now);

    /// False once the gateway has failed, or is no longer the default gateway that the rule asks for.
    [[nodiscard]] bool holds(const Tables& tables, packet::Family family) const;
    /// Gives a verdict, which must be is_transit(), the pin's path.
    void apply(Verdict& verdict) const;
};

/// The best path by one interface to a destination: among those of its route and that route's backups, or
/// else among the default routes. The path may be down.
std::optional<route::HopId> path_by(const Tables& tables, packet::InterfaceId out,
                                    const packet::FlowKey& key);

/// Whether a verdict that forwards has its next hop from the route to the packet's destination.
bool follows_routes(const Tables& tables, const packet::FlowKey& key, Verdict verdict);

bool has_via_rules(const Tables& tables);
/// Whether single packets of a flow with this verdict may match a `via` rule that the others do not.
bool may_get_own_via(const Tables& tables, Verdict of_flow);

/// The gateways whose traffic could take another path if they failed.
std::set<config::OnLink> gateways_with_alternatives(const Tables& tables);

}  // namespace sluice::classify
