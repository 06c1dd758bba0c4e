#pragma once

#include <optional>

#include "sluice/classify/nat.hpp"
#include "sluice/classify/question.hpp"
#include "sluice/route/route_finder.hpp"

namespace sluice::classify {

using route::LearntRoutes;
using route::RouteOrigin;

struct Explanation {
    Verdict verdict;                         ///< Never Fate::inspect.
    std::optional<RouteOrigin> route;        ///< Unset unless a route had a say.
    const config::Rule* via_rule = nullptr;  ///< The rule whose `via` had the say instead.
    const config::Rule* awaited = nullptr;   ///< The first payload rule that other content could still match.
    std::vector<const config::Rule*> way;    ///< The rules that it matched and that did not decide.
    std::vector<const config::Rule*> limits;  ///< The rules whose limits it met.
    std::vector<const config::Rule*> adding;  ///< The rules that would add one of its addresses to a set.
    const config::Rule* dnat = nullptr;       ///< The `dnat` entry that matched.
    SourceChoice snat;
    bool lacks_route_back = false;  ///< It was to enter by the route to its source, and there is none.
    packet::FlowKey routed;  ///< The key that the routes and rules saw: with its destination translated.
};

/// The interface that replies to `flow` would leave by, or that has its source as an address.
std::optional<packet::InterfaceId> interface_towards_source(const config::Config& config,
                                                            const Tables& tables,
                                                            const packet::FlowKey& flow);

/// The verdict that `tables`, built from `config`, give a packet, and its grounds.
Explanation explain(const config::Config& config, const Tables& tables, const Question& question,
                    const LearntRoutes& learnt = {});

}  // namespace sluice::classify
