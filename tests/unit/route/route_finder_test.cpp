#include "sluice/route/route_finder.hpp"

#include <gtest/gtest.h>

#include "sluice/config/loader.hpp"

namespace sluice::route {
namespace {

TEST(RouteFinder, PrefersTheLongestPrefixAndThenTheConfigAndTheLowestMetric) {
    const config::Config config = config::parse_config(R"(interfaces:
  - {name: a, device: net_null0, addresses: [192.0.2.1/24]}
routes:
  - {prefix: 198.18.0.0/16, via: 192.0.2.2, metric: 9}
  - {prefix: 198.18.0.0/16, via: 192.0.2.3, metric: 5}
  - {prefix: 0.0.0.0/0, via: 192.0.2.4}
)");
    const LearntRoutes from_linux = [](const packet::Prefix& prefix) -> std::optional<RouteOrigin> {
        const std::string text = to_string(prefix);
        if (text != "198.18.0.0/16" && text != "198.18.7.0/24") return std::nullopt;
        return RouteOrigin{prefix};
    };
    struct Case {
        const char* address;
        LearntRoutes learnt;
        const char* expected;  ///< The prefix, and its line in the config.
    };
    for (const auto& [text, learnt, expected] : {Case{"198.18.7.1", {}, "198.18.0.0/16 5"},
                                                 {"198.18.7.1", from_linux, "198.18.7.0/24 0"},
                                                 {"198.18.8.1", from_linux, "198.18.0.0/16 5"},
                                                 {"192.0.2.9", {}, "192.0.2.0/24 2"},
                                                 {"192.0.2.9", from_linux, "0.0.0.0/0 6"},
                                                 {"2001:db8::1", {}, "none"}}) {
        const packet::IpAddress address = packet::IpAddress::parse(text).value();
        for (const RouteFinder& finder : {RouteFinder{config}, RouteFinder{config, address}}) {
            const auto found = finder.find(address, learnt);
            EXPECT_EQ(found ? to_string(found->prefix) + ' ' + std::to_string(found->where.line) : "none",
                      expected)
                << text;
        }
    }
}

}  // namespace
}  // namespace sluice::route
