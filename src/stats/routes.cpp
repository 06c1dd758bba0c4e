#include "sluice/stats/routes.hpp"

#include <fmt/format.h>
#include <nlohmann/json.hpp>

#include "sluice/text/printable.hpp"

namespace sluice::stats {
namespace {

using Json = nlohmann::ordered_json;
using Target = route::Listing::Target;

std::string paths_text(const Target& target, packet::Family family) {
    std::string text;
    for (const auto& [gateway, device] : target.paths) {
        if (target.paths.size() > 1) text += " \\\tnexthop";
        if (gateway)
            text += fmt::format(" via {}{}",
                                gateway->family == family        ? ""
                                : family == packet::Family::ipv4 ? "inet6 "
                                                                 : "inet ",
                                to_string(*gateway));
        text += " dev " + printable(device);
    }
    return text;
}

/// Without its braces.
std::string json_of(const Target& target) {
    Json paths = Json::array();
    for (const auto& [gateway, device] : target.paths)
        paths.push_back({{"via", gateway ? Json(to_string(*gateway)) : Json()}, {"dev", device}});
    const Json fields{
        {"type", std::string{target.type}}, {"protocol", target.protocol}, {"next_hops", std::move(paths)}};
    const std::string text = fields.dump(-1, ' ', false, Json::error_handler_t::replace);
    return text.substr(1, text.size() - 2);
}

}  // namespace

std::string to_text(const route::Listing& listing) {
    std::string text;
    for (const auto& [prefix, number, metric] : listing.rows) {
        const Target& target = listing.targets[number];
        const std::string paths = paths_text(target, prefix.address.family);
        const bool is_multipath = target.paths.size() > 1;
        if (target.type != "unicast") text.append(target.type) += ' ';
        text +=
            fmt::format("{}{} proto {}{}{}\n", to_string(prefix), is_multipath ? "" : paths, target.protocol,
                        metric != 0 ? fmt::format(" metric {}", metric) : "", is_multipath ? paths : "");
    }
    return text;
}

std::string to_json(const route::Listing& listing) {
    std::vector<std::string> targets;
    std::ranges::transform(listing.targets, std::back_inserter(targets),
                           [](const Target& each) { return json_of(each); });
    std::string text = "[";
    for (const auto& [prefix, number, metric] : listing.rows)
        text += fmt::format(R"({}{{"prefix":"{}","metric":{},{}}})", text.size() > 1 ? "," : "",
                            to_string(prefix), metric, targets[number]);
    return text + "]\n";
}

}  // namespace sluice::stats
