#include "sluice/stats/routes.hpp"

#include <set>

#include <fmt/ranges.h>
#include <nlohmann/json.hpp>

#include "sluice/text/printable.hpp"

namespace sluice::stats {
namespace {

using Json = nlohmann::ordered_json;
using Path = route::Listing::Path;
using Problem = route::Listing::Problem;
using Target = route::Listing::Target;

std::string problem_text(const Path& path) {
    switch (path.problem) {
        case Problem::none: break;
        case Problem::link_down: return path.device + " is down";
        case Problem::silent: return "the gateway on " + path.device + " does not answer";
        case Problem::dead: return "Linux has marked the path by " + path.device + " as dead";
        case Problem::expired: return "the route has expired";
        case Problem::foreign_device: return path.device + " is not an interface of Sluice";
        case Problem::encapsulates: return "Sluice does not encapsulate";
        case Problem::no_room: return "there are too many next hops";
    }
    return "";
}

bool is_usable(const Target& target) {
    return target.type != "unicast" || std::ranges::count(target.paths, Problem::none, &Path::problem) != 0;
}

std::string paths_text(const Target& target, packet::Family family) {
    std::string text;
    for (const Path& path : target.paths) {
        if (target.paths.size() > 1) text += " \\\tnexthop";
        if (path.gateway)
            text += fmt::format(" via {}{}",
                                path.gateway->family == family   ? ""
                                : family == packet::Family::ipv4 ? "inet6 "
                                                                 : "inet ",
                                to_string(*path.gateway));
        text += " dev " + printable(path.device);
    }
    return text;
}

std::string comment_on(const Target& target) {
    std::set<std::string> problems;
    for (const Path& path : target.paths)
        if (path.problem != Problem::none) problems.insert(printable(problem_text(path)));
    if (!is_usable(target) && problems.empty()) problems.insert("it has no next hop");
    if (problems.empty()) return "";
    return fmt::format("  # {}: {}", is_usable(target) ? "not all paths are used" : "unusable",
                       fmt::join(problems, "; "));
}

/// The fields of a JSON object, without its braces.
std::string json_of(const Target& target) {
    Json paths = Json::array();
    for (const Path& path : target.paths) {
        paths.push_back(
            {{"via", path.gateway ? Json(to_string(*path.gateway)) : Json()}, {"dev", path.device}});
        if (path.problem != Problem::none) paths.back()["unusable"] = problem_text(path);
    }
    Json fields{{"type", std::string{target.type}},
                {"protocol", target.protocol},
                {"next_hops", std::move(paths)},
                {"usable", is_usable(target)}};
    if (target.mtu) fields["mtu"] = *target.mtu;
    const std::string text = fields.dump(-1, ' ', false, Json::error_handler_t::replace);
    return text.substr(1, text.size() - 2);
}

}  // namespace

std::vector<std::string> to_text(const route::Listing& listing) {
    std::vector<std::string> lines;
    lines.reserve(listing.rows.size());
    for (const auto& [prefix, number, metric] : listing.rows) {
        const Target& target = listing.targets[number];
        const std::string paths = paths_text(target, prefix.address.family);
        const bool is_multipath = target.paths.size() > 1;
        lines.push_back(fmt::format("{}{}{} proto {}{}{}{}{}\n",
                                    target.type != "unicast" ? std::string{target.type} + ' ' : "",
                                    to_string(prefix), is_multipath ? "" : paths, target.protocol,
                                    metric != 0 ? fmt::format(" metric {}", metric) : "",
                                    target.mtu ? fmt::format(" mtu {}", *target.mtu) : "",
                                    is_multipath ? paths : "", comment_on(target)));
    }
    return lines;
}

std::vector<std::string> to_json(const route::Listing& listing) {
    std::vector<std::string> targets, objects;
    std::ranges::transform(listing.targets, std::back_inserter(targets),
                           [](const Target& each) { return json_of(each); });
    objects.reserve(listing.rows.size());
    for (const auto& [prefix, number, metric] : listing.rows)
        objects.push_back(
            fmt::format(R"({{"prefix":"{}","metric":{},{}}})", to_string(prefix), metric, targets[number]));
    return objects;
}

}  // namespace sluice::stats
