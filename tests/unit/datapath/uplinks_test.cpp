#include <fmt/format.h>
#include <gmock/gmock.h>

#include "sluice/classify/steering.hpp"
#include "support/wire_packet.hpp"
#include "two_ports.hpp"

namespace sluice::test {
namespace {

/// A router with a masqueraded primary uplink `wan1` and a backup `wan2`, which has two gateways.
class Uplinks : public testing::Test {
protected:
    static constexpr packet::InterfaceId lan{0}, wan1{1}, wan2{2};
    static constexpr const char* default_routes =
        "[{prefix: default, via: 198.18.1.2}, {prefix: default, via: 198.18.2.2, metric: 20}]";

    static packet::IpAddress ip(const char* text) { return packet::IpAddress::parse(text).value(); }

    static config::Config with_rules(const std::string& rules, const std::string& routes = default_routes) {
        return config::parse_config(R"(
interfaces:
  - {name: lan, device: net_null0, addresses: [198.18.0.1/24]}
  - {name: wan1, device: net_null1, addresses: [198.18.1.1/24]}
  - {name: wan2, device: net_null2, addresses: [198.18.2.1/24]}
neighbors:
  - {address: 198.18.0.2, mac: "02:00:00:00:00:02"}
  - {address: 198.18.1.2, mac: "02:00:00:00:01:02"}
  - {address: 198.18.2.2, mac: "02:00:00:00:02:02"}
  - {address: 198.18.2.3, mac: "02:00:00:00:02:03"}
nat:
  - {out: wan+, snat: masquerade}
  - {proto: udp, dport: 8080, dnat: "198.18.0.2:80"}
rules: [)" + rules + "]\nroutes: " + routes);
    }
    /// The rules come after the usual one for replies.
    static config::Config after_replies(const std::string& rules,
                                        const std::string& routes = default_routes) {
        return with_rules("{state: [established, related]}, " + rules, routes);
    }

    static WirePacket outbound(std::uint16_t sport = 5000, std::uint8_t dscp = 0) {
        return {.tuple = {ip("198.18.0.2"), ip("203.0.113.9"), sport, 53, packet::Protocol::udp},
                .dscp = dscp};
    }

    /// Says how a packet leaves, as in "2.2 from 198.18.2.1" for the gateway 198.18.2.2.
    std::string send(const WirePacket& packet) {
        router->send(packet.frame(), static_cast<std::size_t>(packet.in));
        router->settle();
        for (std::vector<Frame>& frames : router->output) {
            if (frames.empty()) continue;
            last = std::exchange(frames, {}).back();
            return fmt::format("{}.{} from {}", last[4], last[5],
                               to_string(parse_frame(last).summary.key.src()));
        }
        return "dropped";
    }
    /// Sends the packet and its answer, so that its connection is established.
    std::string establish(const WirePacket& packet) {
        std::string path = send(packet);
        EXPECT_EQ(send({five_tuple_of(last).reversed(), packet::InterfaceId{last[4]}}),
                  "0.2 from 203.0.113.9");
        return path;
    }
    /// Opens a port forward, and returns the server's reply.
    WirePacket forward_in(packet::InterfaceId in, const char* address) {
        EXPECT_EQ(send({{ip("203.0.113.9"), ip(address), ++client_port, 8080, packet::Protocol::udp}, in}),
                  "0.2 from 203.0.113.9");
        return {five_tuple_of(last).reversed()};
    }
    void silence(std::vector<config::OnLink> gateways) {
        ASSERT_TRUE(router->dataplane().try_set_silent_gateways(std::move(gateways)));
    }

    const config::OnLink first{wan1, ip("198.18.1.2")}, second{wan2, ip("198.18.2.2")},
        third{wan2, ip("198.18.2.3")};
    const std::string by_first = "1.2 from 198.18.1.1", by_second = "2.2 from 198.18.2.1",
                      by_third = "2.3 from 198.18.2.1";
    std::optional<RingRouter> router;
    Frame last;
    std::uint16_t client_port = 4000;
};

TEST_F(Uplinks, AConnectionKeepsTheGatewayOfItsFirstPacketWhateverItsLaterPacketsMatch) {
    router.emplace(after_replies("{match_dscp: ef, via: default, dev: wan2}"));
    EXPECT_EQ(send(outbound(5000, 46)), by_second);
    EXPECT_EQ(establish(outbound(5000)), by_second);
    EXPECT_EQ(send(outbound(5000)), by_second);
    WirePacket error = outbound(5000);
    error.reporter = error.tuple.src;
    EXPECT_EQ(send(error), by_second);
    EXPECT_EQ(establish(outbound(5001)), by_first);
    EXPECT_EQ(send(outbound(5001, 46)), by_first);
}

TEST_F(Uplinks, FirstPacketsOfOneBurstTakeTheSameGateway) {
    router.emplace(after_replies("{match_dscp: ef, via: 198.18.2.2}"));
    std::array frames{router->mbuf(outbound(5000, 46).frame()), router->mbuf(outbound(5000).frame())};
    ASSERT_EQ(router->wire(0).to_router.push(frames), 2);
    router->wait_until([&] { return router->output[1].size() + router->output[2].size() == 2; });
    EXPECT_EQ(router->output[2].size(), 2);
}

TEST_F(Uplinks, AReloadChoosesAgainAsForAFirstPacket) {
    router.emplace(after_replies("{dport: 53, via: 198.18.2.2}"));
    EXPECT_EQ(establish(outbound()), by_second);
    router->reload(after_replies("{dport: 9, via: 198.18.2.2}, {in: lan, state: new, via: 198.18.2.3}"));
    EXPECT_EQ(send(outbound()), by_third);
    EXPECT_EQ(router->dataplane().totals().connections->opened, 1);
    router->reload(after_replies("{}"));
    WirePacket error = outbound();
    error.reporter = error.tuple.src;
    EXPECT_EQ(send(error), "dropped") << "it would have had the address of wan2";
    EXPECT_EQ(send(outbound()), by_first);
}

TEST_F(Uplinks, TheChoiceAfterAReloadReadsTheDynamicSets) {
    const auto config = [] {
        return after_replies("{action: continue, add_src_to: seen}, {src: $seen, via: 198.18.2.2}",
                             std::string{default_routes} + "\nsets: {seen: {dynamic: true}}");
    };
    router.emplace(config());
    send(outbound(4999));
    EXPECT_EQ(establish(outbound()), by_second);
    router->reload(config());
    EXPECT_EQ(send(outbound()), by_second);
}

TEST_F(Uplinks, AConnectionLeavesASilentGatewayAndDoesNotReturn) {
    router.emplace(after_replies("{in: lan, via: [198.18.2.2, 198.18.2.3]}"));
    const bool began_on_second = establish(outbound()) == by_second;
    silence({began_on_second ? second : third});
    EXPECT_EQ(send(outbound()), began_on_second ? by_third : by_second);
    silence({});
    EXPECT_EQ(send(outbound()), began_on_second ? by_third : by_second);
    silence({first, second, third});
    EXPECT_THAT(send(outbound()), testing::AnyOf(by_second, by_third)) << "the routes have nothing better";
    silence({second, third});
    EXPECT_EQ(establish(outbound()), by_first);
    silence({});
    EXPECT_EQ(send(outbound()), by_first);
    EXPECT_THAT(send(outbound(5001)), testing::AnyOf(by_second, by_third));
}

TEST_F(Uplinks, APinnedConnectionNeedsNoRouteAndKeepsItsMark) {
    router.emplace(
        with_rules("{action: continue, dscp: 10}, {state: established}, {in: lan, via: 198.18.2.2}", "[]"));
    EXPECT_EQ(establish(outbound()), by_second);
    EXPECT_EQ(send(outbound()), by_second);
    EXPECT_EQ(last[packet::ethernet::size + packet::ipv4::tos], 10 << 2);
}

TEST_F(Uplinks, RepliesToAPortForwardLeaveByTheUplinkThatItCameFrom) {
    router.emplace(with_rules("{in: lan, via: 198.18.1.2}"));
    const WirePacket to_own = forward_in(wan2, "198.18.2.1"), to_portable = forward_in(wan2, "192.0.2.1");
    EXPECT_EQ(send(to_own), by_second);
    EXPECT_EQ(send(to_portable), "2.2 from 192.0.2.1");
    silence({second});
    EXPECT_EQ(send(to_own), by_second) << "no other provider would carry it";
    EXPECT_EQ(send(to_portable), "1.2 from 192.0.2.1");
    silence({});

    config::Config one_uplink = with_rules("{}", "[{prefix: default, via: 198.18.1.2}]");
    router->reload(one_uplink);
    EXPECT_EQ(send(to_portable), "1.2 from 192.0.2.1") << "wan2 has no route back";
    one_uplink.interfaces[2].addresses.clear();
    router->reload(one_uplink);
    EXPECT_EQ(send(to_own), "dropped");
}

TEST_F(Uplinks, ABlackholeStopsTheRepliesToAPortForward) {
    router.emplace(with_rules("{}",
                              "[{prefix: default, via: 198.18.2.2}, {prefix: 192.0.2.0/24, via: 198.18.1.2}, "
                              "{prefix: 203.0.113.9, blackhole: true}]"));
    EXPECT_EQ(send(forward_in(wan2, "198.18.2.1")), "dropped");
}

TEST_F(Uplinks, OnlyGatewaysWithAnAlternativeAreProbed) {
    const auto probed = [](const config::Config& config) {
        return gateways_with_alternatives(*classify::Tables::build(config, eal().table_heap()));
    };
    using testing::ElementsAre;
    const std::string sole = "[{prefix: default, via: 198.18.1.2}]";
    EXPECT_THAT(probed(with_rules("{}")), ElementsAre(first, second));
    EXPECT_THAT(probed(with_rules(
                    "{}", "[{prefix: default, via: 198.18.1.2}, {prefix: 192.0.2.0/24, via: 198.18.2.2}]")),
                ElementsAre());
    EXPECT_THAT(probed(with_rules("{via: default, dev: wan1}", sole)), ElementsAre());
    EXPECT_THAT(probed(with_rules("{via: 198.18.2.3}", sole)), ElementsAre(third));
    EXPECT_THAT(probed(with_rules("{via: 198.18.2.3, fallback: false}", sole)), ElementsAre());
    EXPECT_THAT(probed(with_rules("{via: [198.18.2.2, 198.18.2.3]}", "[]")), ElementsAre(second, third));
}

}  // namespace
}  // namespace sluice::test
