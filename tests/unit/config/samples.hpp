#pragma once

#include <string>
#include <vector>

#include <gmock/gmock.h>

#include "sluice/config/loader.hpp"

namespace sluice::config {

using testing::AllOf;
using testing::ElementsAre;
using testing::HasSubstr;
using testing::IsEmpty;
using testing::StartsWith;

/// Three lines, so what follows them starts on line 4.
inline const std::string two_ports =
    "interfaces:\n"
    "  - {name: lan, device: linux:eth0, addresses: [198.18.0.1/24, 2001:db8::1/64]}\n"
    "  - {name: wan, device: net_null0, addresses: [198.18.1.1/24, 2001:db8:1::1/64]}\n";

inline constexpr packet::InterfaceId lan{0};
inline constexpr packet::InterfaceId wan{1};

inline packet::Prefix prefix(std::string_view text) {
    return packet::Prefix::parse(text).value();
}

inline OnLink on(packet::InterfaceId interface, std::string_view address) {
    return {interface, prefix(address).address};
}

/// The message of the InputError that `attempt` throws.
template <typename Attempt>
std::string refusal_of(Attempt attempt) {
    try {
        attempt();
    } catch (const InputError& error) {
        return error.what();
    }
    return "accepted";
}

inline std::string refusal(const std::string& text, const FileContents& files = {}) {
    return refusal_of([&] { parse_config(text, files); });
}

/// `count` pieces, each `make(i)`.
template <typename Make>
std::string joined(std::size_t count, Make make) {
    std::string text;
    for (std::size_t i = 0; i < count; ++i) text += make(i);
    return text;
}

inline std::string repeated(const std::string& piece, std::size_t count) {
    return joined(count, [&](std::size_t) { return piece; });
}

/// Each route as "PREFIX via GATEWAY@INTERFACE ...", "PREFIX dev INTERFACE" or "PREFIX blackhole".
inline std::vector<std::string> describe_routes(const Config& config) {
    const auto name = [&](packet::InterfaceId id) {
        return config.interfaces[static_cast<std::size_t>(id)].name;
    };
    std::vector<std::string> lines;
    for (const auto& list : config.routes) {
        for (const Route& route : list->routes) {
            const RouteTarget& target = list->targets[route.target];
            std::string& line = lines.emplace_back(to_string(route.prefix));
            for (const OnLink& via : target.via)
                line += " via " + to_string(via.address) + '@' + name(via.interface);
            if (target.link) line += " dev " + name(*target.link);
            if (target.blackhole()) line += " blackhole";
        }
    }
    return lines;
}

inline std::vector<std::string> rule_names(const Config& config) {
    std::vector<std::string> names;
    for (const Rule& rule : *config.rules) names.push_back(rule.name);
    return names;
}

}  // namespace sluice::config
