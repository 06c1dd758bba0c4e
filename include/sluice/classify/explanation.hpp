#pragma once

#include <functional>
#include <optional>

#include "sluice/classify/nat.hpp"
#include "sluice/classify/question.hpp"

namespace sluice::classify {

/// A route, with the place in the config that it comes from.
struct RouteOrigin {
    packet::Prefix prefix;
    Location where;
    std::optional<packet::InterfaceId> subnet_of;  ///< Set if it is an interface's own prefix.
    config::RouteTarget target;
};

/// The longest match among the routes that are not in the config.
using LearntRoutes = std::function<std::optional<RouteOrigin>(const packet::IpAddress&)>;

struct Explanation {
    Verdict verdict;                        ///< Never Fate::inspect.
    std::optional<RouteOrigin> route;       ///< Unset unless a route had a say.
    const config::Rule* awaited = nullptr;  ///< The first payload rule that other content could still match.
    std::vector<const config::Rule*> way;   ///< The rules that it matched and that did not decide.
    std::vector<const config::Rule*> limits;  ///< The rules whose limits it met.
    const config::Rule* dnat = nullptr;       ///< The `dnat` entry that matched.
    SourceChoice snat;
    packet::FlowKey routed;  ///< The key that the routes and rules saw: with its destination translated.
};

/// The verdict that `tables`, built from `config`, give a packet, and its grounds.
Explanation explain(const config::Config& config, const Tables& tables, const Question& question,
                    const LearntRoutes& learnt = {});

}  // namespace sluice::classify
