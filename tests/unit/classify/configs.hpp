#pragma once

#include <string_view>

#include "sluice/classify/tables.hpp"
#include "support/eal.hpp"

/// Short ways to write configs and keys by hand.
namespace sluice::test {

inline packet::IpAddress ip(std::string_view text) {
    return packet::IpAddress::parse(text).value();
}
inline packet::Prefix net(std::string_view text) {
    return packet::Prefix::parse(text).value();
}
inline config::OnLink gateway(std::uint16_t link, std::string_view text) {
    return {packet::InterfaceId{link}, ip(text)};
}

inline packet::FlowKey tcp_key(std::string_view src, std::string_view dst, std::uint16_t dport = 80,
                               std::uint16_t sport = 4000) {
    return packet::FlowKey::of(ip(src), ip(dst), packet::Protocol::tcp, sport, dport);
}

inline config::Config with_rules(config::Config config, std::vector<config::Rule> rules) {
    config.rules = std::make_shared<std::vector<config::Rule>>(std::move(rules));
    return config;
}

inline config::Config with_route(config::Config config, std::string_view prefix, config::RouteTarget target) {
    config.routes.push_back(std::make_shared<config::RouteList>(
        config::RouteList{.targets = {std::move(target)}, .routes = {{net(prefix)}}}));
    return config;
}

/// Three interfaces, and default routes through the second.
inline config::Config small_router(std::vector<config::Rule> rules = {}) {
    config::Config config;
    config.interfaces = {
        {.name = "lan", .addresses = {net("198.18.0.1/24"), net("2001:db8::1/64"), net("fe80::1/64")}},
        {.name = "wan", .addresses = {net("198.18.1.1/24"), net("2001:db8:1::1/64")}},
        {.name = "peer", .addresses = {net("198.18.2.0/31")}}};
    config = with_route(config, "0.0.0.0/0", {{gateway(1, "198.18.1.2")}});
    config = with_route(config, "::/0", {{gateway(1, "2001:db8:1::2")}});
    return with_rules(config, std::move(rules));
}

inline std::shared_ptr<const classify::Tables> compile(const config::Config& config,
                                                       const classify::Tables* previous = nullptr) {
    return classify::Tables::build(config, eal().table_heap(), previous);
}

inline classify::Verdict verdict_of(const classify::Tables& tables, const packet::FlowKey& key) {
    const packet::Summary summary{key};
    classify::Verdict verdict;
    tables.classify({&summary, 1}, &verdict);
    return verdict;
}

}  // namespace sluice::test
