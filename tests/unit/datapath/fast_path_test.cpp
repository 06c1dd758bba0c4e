#include <random>

#include "sluice/packet/rewrite.hpp"
#include "two_ports.hpp"

namespace sluice::test {
namespace {

/// An interface of the router below, with a gateway and a host on its link.
struct Side {
    std::size_t port;
    std::uint8_t vlan;
};
constexpr std::array<Side, 5> sides{{{0, 0}, {1, 0}, {2, 0}, {0, 20}, {1, 30}}};

std::string on_link(bool ipv6, std::size_t side, unsigned host) {
    return (ipv6 ? "2001:db8:" : "198.18.") + std::to_string(side) + (ipv6 ? "::" : ".") +
           std::to_string(host);
}

/// An address behind a side's gateway.
std::string beyond(bool ipv6, std::size_t side) {
    return (ipv6 ? "2001:db8:99::" : "192.0.2.") + std::to_string(side);
}

packet::MacAddress mac_of(std::size_t side, unsigned host) {
    return {{2, 0, 0, 1, static_cast<std::uint8_t>(side), static_cast<std::uint8_t>(host)}};
}

config::Config five_sides() {
    std::string interfaces = "interfaces:\n", neighbors = "neighbors:\n", routes = "routes:\n";
    for (std::size_t side = 0; side < sides.size(); ++side) {
        const auto [port, vlan] = sides[side];
        interfaces +=
            "- {name: if" + std::to_string(side) +
            (vlan != 0 ? ", vlan: " + std::to_string(vlan) + ", parent: if" : ", device: net_null") +
            std::to_string(port) + ", addresses: [" + on_link(false, side, 1) + "/24, '" +
            on_link(true, side, 1) + "/64']}\n";
        for (const bool ipv6 : {false, true}) {
            routes += "- {prefix: '" + beyond(ipv6, side) + "', via: '" + on_link(ipv6, side, 2) + "'}\n";
            for (const unsigned host : {2, 3}) {
                neighbors += "- {address: '" + on_link(ipv6, side, host) + "', mac: '" +
                             to_string(mac_of(side, host)) + "'}\n";
            }
        }
    }
    return config::parse_config(interfaces + neighbors + routes +
                                "rules: [{dport: 1, action: drop}, {dport: 2, dscp: 46}]");
}

Frame on_side(Frame frame, std::size_t side) {
    if (sides[side].vlan != 0)
        frame.insert(frame.begin() + packet::ethernet::type, {0x81, 0, 0, sides[side].vlan});
    return frame;
}

// Each kind of packet has a loop of its own, and a burst changes between them.
TEST(FastPaths, AnyMixLeavesInOrderAsItsFramesWouldBeBuilt) {
    RingRouter router{five_sides()};
    std::mt19937 random{1};
    std::vector<std::vector<Frame>> expected(3);
    std::uint64_t dropped = 0;
    for (std::size_t in = 0; in < sides.size(); ++in) {
        for (std::uint32_t number = 0; number < 2000;) {
            const bool ipv6 = random() % 2 == 0, to_host = random() % 2 == 0;
            const std::size_t out = random() % sides.size();
            packet::FlowKey key = flow(on_link(ipv6, in, 9).c_str(),
                                       (to_host ? on_link(ipv6, out, 3) : beyond(ipv6, out)).c_str());
            key.dport_be = packet::swap16(1 + random() % 4);
            for (unsigned train = 1 + random() % 6; train != 0; --train, ++number) {
                router.send(on_side(numbered(key, number), in), sides[in].port);
                dropped += key.dport() == 1;
                if (key.dport() == 1) continue;
                trace::FrameOptions routed{.length = 90};
                --routed.ttl;
                routed.src_mac = {{2, 0, 0, 0, 0, 1}};
                routed.dst_mac = mac_of(out, to_host ? 3 : 2);
                Frame frame = numbered(key, number, routed);
                if (key.dport() == 2) packet::set_dscp(key.family(), &frame[packet::ethernet::size], 46);
                expected[sides[out].port].push_back(on_side(frame, out));
            }
        }
        EXPECT_EQ(router.settle().all[packet::Fate::rule], dropped);
    }
    EXPECT_EQ(router.output, expected);
    expect_clean_stop(router);
}

TEST(FastPaths, AHostOnAnUntaggedLinkNeedsOnlyItsMacsWritten) {
    RingRouter router{five_sides()};
    const auto snapshot = router.dataplane().snapshot();
    for (std::size_t side = 0; side < sides.size(); ++side) {
        const packet::Summary summary{flow("192.0.2.9", on_link(false, side, 3).c_str())};
        classify::Verdict verdict;
        snapshot->tables->classify({&summary, 1}, &verdict);
        EXPECT_EQ(snapshot->adjacencies->find(verdict.hop, summary.key).plain_mtu,
                  sides[side].vlan == 0 ? 1500 : 0);
    }
}

// The verdict of an inspected flow has a count of payload rules, and no hop.
TEST(FastPaths, MorePayloadRulesThanHopsAreNotTakenForAHop) {
    std::string rules = "rules:\n";
    for (unsigned n = 0; n < 100; ++n)
        rules += "- {proto: udp, payload: word" + std::to_string(n) + "x, action: drop}\n";
    RingRouter router{two_ports(rules)};
    for (const char* payload : {"harmless", "word99x"})
        router.send(trace::build_frame(nth_flow(payload[0]), {.payload = payload}));
    const counters::Totals totals = router.settle();
    EXPECT_EQ(totals.all[packet::Fate::forward], 1);
    EXPECT_EQ(totals.all[packet::Fate::rule], 1);
}

}  // namespace
}  // namespace sluice::test
