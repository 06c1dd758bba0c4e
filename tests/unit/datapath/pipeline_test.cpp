// The cache and the shared slow path under state and NAT, and the fast loops against the general path.

#include <random>

#include "sluice/datapath/tracking/denial.hpp"
#include "sluice/runtime/live_routes.hpp"
#include "two_ports.hpp"

namespace sluice::test {
namespace {

using packet::Fate;

const std::string stateful = "default_action: drop\nrules: [{state: established}, {in: lan}]\n";

TEST(Pipeline, ADeniedFlowIsResolvedOnceAndStillFindsAConnectionThatOpens) {
    for (const std::size_t slow_path : {0, 1}) {
        RingRouter router{two_ports(stateful), {.slow_path = slow_path}};
        const Frame reply = numbered(nth_flow(1).reversed(), 0);
        for (unsigned n = 0; n < 1000; ++n) router.send(reply, 1);
        counters::WorkerTotals all = router.settle().all;
        EXPECT_EQ(all[Fate::default_action], 1000);
        EXPECT_EQ(all.misses, 1);
        EXPECT_EQ(all.hits + all.coalesced, 999);

        router.send(numbered(nth_flow(1), 0));
        router.settle();
        router.send(reply, 1);
        all = router.settle().all;
        EXPECT_EQ(all[Fate::forward], 2);
        EXPECT_EQ(all.misses, 3) << "the denial did not answer the reply";
    }
}

TEST(Pipeline, ADenialHoldsOnlyForTheStateThatItWasMadeIn) {
    RingRouter router{two_ports("rules: [{state: invalid, action: drop}]")};
    const packet::FlowKey key = flow("203.0.113.7", "192.0.2.1", packet::Protocol::tcp);
    for (const std::uint8_t flags : {packet::tcp_rst, packet::tcp_rst, packet::tcp_syn}) {
        router.send(trace::build_frame(key, {.tcp_flags = flags}));
        router.settle();
    }
    const counters::WorkerTotals all = router.settle().all;
    EXPECT_EQ(all.hits, 1);
    EXPECT_EQ(all[Fate::rule], 2);
    EXPECT_EQ(all[Fate::forward], 1);
}

// The second case has as many other changes in between as make the number of the revision the same again.
TEST(Pipeline, ADenialEndsWhenTheRouteAfterDestinationNatChanges) {
    for (const std::uint64_t other_changes : {std::uint64_t{0}, datapath::Denial::revisions - 1}) {
        RingRouter router{two_ports("nat: [{dst: 192.0.2.1, dnat: 198.51.100.1}]"),
                          {.has_live_routes = true}};
        bool is_first = true;
        const auto set_blackhole = [&](const char* prefix, bool is_there) {
            const auto code = is_there ? std::optional{route::Fib::first_target} : std::nullopt;
            router.dataplane().live_routes().apply({.routes = {{packet::Prefix::parse(prefix).value(), code}},
                                                    .has_other_targets = std::exchange(is_first, false)},
                                                   {route::BackedTarget{}});
        };
        const auto send = [&] {
            router.send(numbered(nth_flow(1), 0));
            return router.settle().all;
        };
        set_blackhole("198.51.100.0/24", true);
        send();
        EXPECT_EQ(send().hits, 1);
        for (std::uint64_t n = 0; n < other_changes; ++n) set_blackhole("203.0.113.0/24", n % 2 == 0);
        set_blackhole("198.51.100.0/24", false);
        const counters::WorkerTotals all = send();
        EXPECT_EQ(all[Fate::blackhole], 2);
        EXPECT_EQ(all[Fate::forward], 1);
    }
}

TEST(Pipeline, FirstPacketsWaitForTheSlowPathWhileEstablishedTrafficGoesOn) {
    for (const port::Input input : {port::Input::live, port::Input::endless_capture}) {
        Gate gate;
        RingRouter router{two_ports(stateful + "nat: [{in: lan, dnat: 192.0.2.2}]"),
                          {.slow_path = 1, .input = input, .slow_path_gate = gate.keeper()}};
        packet::FlowKey reply = nth_flow(1).reversed();
        reply.set_src(packet::IpAddress::parse("192.0.2.2").value());
        router.send(numbered(nth_flow(1), 0));
        router.settle();
        router.send(numbered(reply, 1), 1);
        router.settle();

        gate.shut();
        router.send(numbered(nth_flow(2), 2));
        router.settle(1);
        router.send(numbered(nth_flow(1), 3));
        router.send(numbered(reply, 4), 1);
        EXPECT_EQ(router.settle(1).all[Fate::forward], 4);

        gate.open();
        EXPECT_EQ(router.settle().connections.value().opened, 2);
        EXPECT_EQ(number_of(router.output[1].back()), 2);
        EXPECT_EQ(to_string(parse_frame(router.output[1].back()).summary.key.dst()), "192.0.2.2");
        expect_clean_stop(router);
    }
}

// While a first batch is at the shut gate, the two packets gather in the next, and so are released in one
// burst.
TEST(Pipeline, ASecondFirstPacketFromAnotherInterfaceIsJudgedByItsConnectionsDestination) {
    Gate gate;
    RingRouter router{
        two_ports("nat: [{in: wan, dnat: 192.0.2.2}]\nrules: [{in: wan, dst: 192.0.2.1, action: drop}]"),
        {.slow_path = 1, .slow_path_gate = gate.keeper()}};
    gate.shut();
    router.send(numbered(nth_flow(9), 0));
    router.settle(1);
    for (const std::size_t port : {0, 1}) {
        router.send(numbered(nth_flow(1), 1 + port), port);
        router.settle(2 + port);
    }
    gate.open();
    const counters::WorkerTotals all = router.settle().all;
    EXPECT_EQ(all[Fate::forward], 2);
    EXPECT_EQ(all[Fate::rule], 1);
}

TEST(Pipeline, APacketThatWaitsForItsNeighborLeavesTranslated) {
    for (const bool reloads : {false, true}) {
        const config::Config config =
            two_ports("nat: [{dst: 192.0.2.1, dnat: 198.18.1.9}, {out: wan, snat: masquerade}]");
        RingRouter router{config};
        for (std::uint32_t n = 0; n < 100; ++n) router.send(numbered(nth_flow(n % 2), n));
        EXPECT_EQ(router.settle(100).connections.value().opened, 2);
        if (reloads) router.reload(config);
        router.dataplane().set_neighbors(
            {{{{packet::InterfaceId{1}, packet::IpAddress::parse("198.18.1.9").value()}, {{2}}}}});
        EXPECT_EQ(router.settle().connections.value().opened, 2);
        ASSERT_EQ(router.output[1].size(), 100);
        for (std::uint32_t n = 0; n < 100; ++n) {
            const packet::FlowKey key = parse_frame(router.output[1][n]).summary.key;
            EXPECT_EQ(number_of(router.output[1][n]), n);
            EXPECT_EQ(to_string(key.src()) + " to " + to_string(key.dst()), "198.18.1.1 to 198.18.1.9");
        }
    }
}

// A stale neighbour's packets take the general path of both `commit` and `rewrite`.
TEST(Pipeline, TheFastLoopsAndTheGeneralPathSendTheSameFrames) {
    std::mt19937 random{1};
    std::vector<Frame> frames;
    for (std::uint32_t number = 0; number < 2000; ++number) {
        const bool ipv6 = random() % 2 == 0;
        const std::string destination =
            (ipv6 ? "2001:db8:" : "198.18.") + std::to_string(1 + random() % 2) + (ipv6 ? "::9" : ".9");
        const packet::FlowKey key = flow(ipv6 ? "2001:db8:7::7" : "203.0.113.7", destination.c_str(),
                                         random() % 2 == 0 ? packet::Protocol::udp : packet::Protocol::tcp,
                                         2000 + random() % 8, random() % 3);
        constexpr std::array lengths{90U, 1513U, 1514U, 1515U};
        frames.push_back(
            numbered(key, number,
                     {.length = lengths[random() % 4], .ttl = static_cast<std::uint8_t>(1 + random() % 4)}));
    }
    const auto run = [&](bool stale) {
        RingRouter router{two_ports(
            "rules: [{dport: 1, dscp: 46}]\nnat: [{sport: 2000-2003, snat: masquerade}]",
            "  - {name: dmz, parent: wan, vlan: 7, addresses: [198.18.2.1/24, '2001:db8:2::1/64']}")};
        std::vector<snapshot::LearnedNeighbor> neighbors;
        for (const char* address : {"198.18.1.9", "2001:db8:1::9", "198.18.2.9", "2001:db8:2::9"}) {
            const auto link = static_cast<packet::InterfaceId>(1 + neighbors.size() / 2);
            neighbors.push_back({{{link, packet::IpAddress::parse(address).value()}, {{2}}}, stale});
        }
        router.dataplane().set_neighbors(neighbors);
        for (const Frame& frame : frames) router.send(frame);
        const counters::WorkerTotals all = router.settle().all;
        return std::tuple{router.output[1], all[Fate::ttl_expired], all[Fate::too_big]};
    };
    const auto fast = run(false);
    EXPECT_GT(std::get<0>(fast).size(), frames.size() / 3);
    EXPECT_GT(std::get<2>(fast), 0);
    EXPECT_TRUE(run(true) == fast);
}

}  // namespace
}  // namespace sluice::test
