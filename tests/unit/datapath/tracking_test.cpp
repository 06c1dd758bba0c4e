#include <random>
#include <set>

#include "two_ports.hpp"

namespace sluice::test {
namespace {

const std::string office = R"(
lcores: {spread: always}
default_action: drop
nat: [{out: wan, snat: masquerade}]
rules: [{name: back, state: [established, related]}, {name: out, in: lan}]
)";

/// From a host beyond `wan`, so that its replies need no neighbour. All use one of a few ports.
packet::FlowKey client(std::uint32_t n) {
    packet::FlowKey key = nth_flow(n);
    key.sport_be = packet::swap16(2000 + n % 7);
    return key;
}

class Tracking : public testing::TestWithParam<std::size_t> {};

TEST_P(Tracking, RepliesFindTheirClientsOnAnyWorkerAndOverReloads) {
    constexpr std::uint32_t clients = 600, rounds = 4;
    RingRouter router{
        two_ports(office + "cache: {entries: 64}"),
        {.workers = GetParam(), .slow_path = GetParam() % 2, .input = port::Input::endless_capture}};
    std::map<std::uint32_t, packet::FlowKey> outer;
    for (std::uint32_t round = 0; round < rounds; ++round) {
        for (std::uint32_t n = 0; n < 2 * clients; ++n) router.send(numbered(client(n / 2), n));
        router.settle();
        std::set<std::uint16_t> ports;
        std::map<std::uint32_t, std::uint32_t> latest;
        for (const Frame& frame : std::exchange(router.output[1], {})) {
            const packet::FlowKey key = parse_frame(frame).summary.key;
            ASSERT_EQ(to_string(key.src()), "198.18.1.1");
            ASSERT_EQ(outer.try_emplace(number_of(frame) / 2, key).first->second, key) << "its port changed";
            ASSERT_LE(std::exchange(latest[number_of(frame) / 2], number_of(frame)), number_of(frame));
            ports.insert(key.sport());
        }
        ASSERT_EQ(ports.size(), clients);
        for (const auto& [n, key] : outer) {
            router.send(numbered(key.reversed(), n), 1);
            if (n == clients / 2) router.reload(two_ports(office + "cache: {policy: lru}"));
        }
        router.settle();
        ASSERT_EQ(router.output[1].size(), clients);
        for (const Frame& frame : std::exchange(router.output[1], {}))
            ASSERT_EQ(parse_frame(frame).summary.key, client(number_of(frame)).reversed());
    }
    EXPECT_EQ(router.dataplane().totals().connections.value().opened, clients);
    expect_clean_stop(router);
}

INSTANTIATE_TEST_SUITE_P(Workers, Tracking, testing::Values(1, 2, 3, 4));

TEST(TrackingTable, WorkersRaceToOpenAndEvictWhileItIsListed) {
    constexpr std::uint32_t max = 50, flows = 20'000;
    const config::Config config =
        two_ports("lcores: {spread: always}\nconntrack: {max: 50}\nnat: [{sport: 2000, snat: masquerade}]");
    RingRouter router{config, {.workers = 3, .input = port::Input::endless_capture}};
    const auto table = router.dataplane().snapshot()->connections;
    for (std::uint32_t n = 0; n < flows; ++n) {
        packet::FlowKey key = client(n % 500);
        key.protocol = packet::Protocol::tcp;
        router.send(numbered(key, n, {.length = 90, .tcp_flags = packet::tcp_syn}));
        router.send(numbered(key.reversed(), n, {.length = 90, .tcp_flags = packet::tcp_syn}), 1);
        if (n % 64 == 0)
            table->for_each({}, [](conntrack::Handle, const conntrack::Connection& each) {
                EXPECT_EQ(each.protocol, packet::Protocol::tcp);
            });
    }
    const counters::Totals totals = router.settle();
    std::set<std::tuple<packet::IpAddress, packet::IpAddress, std::uint16_t, std::uint16_t>> tuples;
    table->for_each({}, [&](conntrack::Handle, const conntrack::Connection& each) {
        for (const conntrack::Tuple& tuple : {each.tuple(conntrack::original), each.tuple(conntrack::reply)})
            EXPECT_TRUE(tuples.emplace(tuple.src(), tuple.dst(), tuple.sport(), tuple.dport()).second)
                << "two have one tuple";
    });
    const counters::ConntrackTotals counts = totals.connections.value();
    EXPECT_LE(counts.open, max);
    EXPECT_EQ(tuples.size(), 2 * counts.open);
    EXPECT_EQ(counts.opened, counts.open + counts.evicted + counts.expired);
    EXPECT_GT(counts.evicted, flows / 2);
    expect_clean_stop(router);
}

TEST(TrackingTable, AnEndedConnectionsCachedVerdictEndsWithIt) {
    RingRouter router{
        two_ports("conntrack: {max: 1}\ndefault_action: drop\nrules: [{state: established}, {in: lan}]")};
    const auto forwards = [&](const packet::FlowKey& key, std::uint8_t flags, std::size_t port) {
        packet::FlowKey tcp = key;
        tcp.protocol = packet::Protocol::tcp;
        const std::uint64_t before = router.settle().all[packet::Fate::forward];
        router.send(trace::build_frame(tcp, {.length = 54, .tcp_flags = flags}), port);
        return router.settle().all[packet::Fate::forward] > before;
    };
    EXPECT_TRUE(forwards(client(1), packet::tcp_ack, 0));
    for (unsigned n = 0; n < 3; ++n) EXPECT_TRUE(forwards(client(1).reversed(), packet::tcp_ack, 1));
    EXPECT_EQ(router.settle().all.hits, 2);
    EXPECT_FALSE(forwards(client(2), packet::tcp_ack, 0)) << "the table is full";
    EXPECT_TRUE(forwards(client(1), packet::tcp_rst, 0));
    EXPECT_TRUE(forwards(client(2), packet::tcp_ack, 0));
    EXPECT_FALSE(forwards(client(1).reversed(), packet::tcp_ack, 1));
}

// A burst changes between the fast path and the general one, and takes the fast path's stages out of turn.
TEST(TrackingTable, ABurstFaresAsItsPacketsWouldOneByOne) {
    using namespace packet;
    std::mt19937 random{1};
    std::vector<Frame> frames;
    for (std::uint32_t number = 0; number < 3000; ++number) {
        // A dozen connections at a time, each with a port of its own.
        const std::uint32_t n = number / 25 + random() % 12;
        const bool ipv6 = n % 5 == 0;
        FlowKey key = flow(ipv6 ? "2001:db8:7::7" : "203.0.113.7", ipv6 ? "2001:db8:9::9" : "192.0.2.9",
                           n % 3 == 0 ? Protocol::udp : Protocol::tcp);
        key.sport_be = swap16(2000 + n);
        if (random() % 2 == 0) {
            key = key.reversed();
            if (!ipv6) key.set_dst(IpAddress::ipv4(0xc6120101));
        }
        constexpr std::array<std::uint8_t, 4> rare{tcp_syn, tcp_syn | tcp_ack, tcp_fin | tcp_ack, tcp_rst};
        trace::FrameOptions options{
            .length = 90,
            .tcp_flags = random() % 8 == 0 ? rare[random() % rare.size()] : std::uint8_t{tcp_ack}};
        if (random() % 32 == 0) options.ttl = 1;
        frames.push_back(numbered(key, number, options));
    }
    const auto run = [&](const std::string& cache, bool one_by_one) {
        RingRouter router{two_ports(cache + R"(
rules: [{state: invalid, action: drop}, {state: new, dscp: 10}]
nat: [{src: 203.0.113.0/24, snat: masquerade}])")};
        for (const Frame& frame : frames) {
            router.send(frame);
            if (one_by_one) router.settle();
        }
        router.settle();
        // The router's own ICMP errors come from another thread.
        std::erase_if(router.output[1], [](const Frame& frame) {
            return !parse_frame(frame).summary.key.has(FlowKey::has_ports);
        });
        return router.output[1];
    };
    const std::vector<Frame> expected = run("cache: {policy: none}", true);
    EXPECT_GT(expected.size(), frames.size() / 2);
    EXPECT_EQ(run("cache: {entries: 64}", false), expected);
    EXPECT_EQ(run("cache: {policy: none}", false), expected);
}

TEST(TrackingTable, MissesThatWaitWhenItStartsAreNotOvertaken) {
    Gate gate;
    RingRouter router{two_ports(), {.slow_path = 1, .slow_path_gate = gate.keeper()}};
    gate.shut();
    router.send(numbered(client(1), 1));
    router.settle(1);
    const std::jthread opener{[&] {
        std::this_thread::sleep_for(std::chrono::milliseconds{20});
        gate.open();
    }};
    router.reload(two_ports("nat: [{snat: masquerade}]"));
    router.send(numbered(client(1), 2));
    router.settle();
    ASSERT_EQ(router.output[1].size(), 2);
    EXPECT_EQ(number_of(router.output[1][1]), 2);
    EXPECT_EQ(to_string(parse_frame(router.output[1][1]).summary.key.src()), "198.18.1.1");
}

/// The two fragments of a datagram.
std::array<Frame, 2> fragments_of(const packet::FlowKey& key, std::uint8_t first_ttl = 64) {
    const auto fragment = [&](std::uint16_t place, std::uint8_t ttl) {
        Frame frame = trace::build_frame(key, {.length = 14 + 20 + 64, .ttl = ttl});
        packet::store_be16(&frame[packet::ethernet::size + packet::ipv4::fragment], place);
        packet::set_ipv4_checksum(&frame[packet::ethernet::size]);
        return frame;
    };
    return {fragment(packet::ipv4::more_fragments, first_ttl), fragment(64 / 8, 64)};
}

// As on Linux, where a connection is confirmed only after the packet has been forwarded.
TEST(TrackingTable, APacketThatCannotLeaveOpensNothing) {
    RingRouter router{two_ports(office)};
    router.send(trace::build_frame(client(1), {.ttl = 1}));
    router.send(trace::build_frame(flow("2001:db8:7::7", "2001:db8:9::9"), {.length = 1600}));
    for (const Frame& frame : fragments_of(client(3), 1)) router.send(frame);
    const counters::Totals totals = router.settle();
    EXPECT_EQ(totals.all[packet::Fate::ttl_expired], 2);
    EXPECT_EQ(totals.all[packet::Fate::too_big], 1);
    EXPECT_EQ(totals.all[packet::Fate::orphan_fragment], 1);
    EXPECT_EQ(totals.connections.value().opened, 0);

    router.send(trace::build_frame(client(1), {.ttl = 2}));
    EXPECT_EQ(router.settle().connections.value().opened, 1);
    expect_clean_stop(router);
}

TEST(TrackingTable, AfterAReloadALaterFragmentIsJudgedByAllThatItsFirstShowed) {
    const auto with_rule = [](const std::string& rule) {
        return two_ports("default_action: drop\nnat: [{dst: 192.0.2.1, dnat: 192.0.2.2}]\nrules: [" + rule +
                         "]");
    };
    const std::array<std::pair<std::string, packet::Protocol>, 3> cases{
        {{"{icmp_type: echo-request}", packet::Protocol::icmp},
         {"{has_dnat: true}", packet::Protocol::udp},
         {"{dst_before_nat: 192.0.2.1, limit: {rate: 1/minute, burst: 1}}", packet::Protocol::udp}}};
    for (const auto& [rule, protocol] : cases) {
        for (const bool still_allowed : {true, false}) {
            SCOPED_TRACE(rule);
            RingRouter router{with_rule(rule)};
            const auto [first, later] = fragments_of(flow("203.0.113.7", "192.0.2.1", protocol));
            router.send(first);
            router.settle();
            router.reload(with_rule(still_allowed ? "{dport: 9}, " + rule : "{dport: 9}"));
            router.send(later);
            EXPECT_EQ(router.settle().all[packet::Fate::forward], still_allowed ? 2 : 1);
        }
    }
}

TEST(TrackingTable, MasqueradeFollowsTheAddressWhateverRuleForwards) {
    for (const std::string rule : {"{}", "{proto: udp, payload: secret, action: drop}, {}", "{ttl: 9}"}) {
        SCOPED_TRACE(rule);
        config::Config config =
            two_ports("default_action: drop\nnat: [{snat: masquerade}]\nrules: [" + rule + "]");
        RingRouter router{config};
        const auto source_of_next = [&](std::uint8_t ttl = 9) {
            router.send(trace::build_frame(client(1), {.ttl = ttl}));
            router.settle();
            return to_string(parse_frame(router.output[1].at(router.output[1].size() - 1)).summary.key.src());
        };
        EXPECT_EQ(source_of_next(), "198.18.1.1");
        config.interfaces[1].addresses[0] = packet::Prefix::parse("198.18.1.9/24").value();
        router.reload(config);
        source_of_next(10);  // The last of the rules drops this one.
        EXPECT_EQ(source_of_next(), "198.18.1.9");
    }
}

TEST(TrackingTable, AfterAMoveToAnotherUplinkEveryPacketLeavesInOrderWithItsAddress) {
    const auto uplinks = [](const std::string& rules) {
        config::Config config =
            two_ports("nat: [{snat: masquerade}]\nrules: [" + rules + "]",
                      "  - {name: lte, device: net_null2, addresses: [198.18.2.1/24, '2001:db8:2::1/64']}");
        for (const char* gateway : {"198.18.2.2", "2001:db8:2::2"})
            config.neighbors.push_back({{packet::InterfaceId{2}, packet::IpAddress::parse(gateway).value()},
                                        config.neighbors[0].mac});
        return config;
    };
    constexpr std::uint32_t count = 100;
    for (const std::size_t slow_path : {0, 1}) {
        for (const packet::Protocol protocol : {packet::Protocol::udp, packet::Protocol::tcp}) {
            // With `ttl`, the flow's verdict stays, and single packets take the other way.
            for (const std::string field : {"", "ttl: 9, "}) {
                const std::array keys{flow("203.0.113.7", "192.0.2.9", protocol),
                                      flow("2001:db8:7::7", "2001:db8:9::9", protocol)};
                RingRouter router{uplinks("{}"), {.slow_path = slow_path}};
                const auto send_some = [&](std::uint8_t ttl) {
                    for (std::uint32_t n = 0; n < count; ++n)
                        router.send(numbered(keys[n % 2], n,
                                             {.length = 90, .tcp_flags = packet::tcp_ack, .ttl = ttl}));
                    router.settle();
                };
                send_some(64);
                router.reload(uplinks("{" + field + "dst: 0.0.0.0/0, via: 198.18.2.2}, {" + field +
                                      "dst: '::/0', via: '2001:db8:2::2'}"));
                if (!field.empty()) send_some(64);
                send_some(9);
                ASSERT_EQ(router.output[2].size(), count);
                std::array<std::uint32_t, 2> next{0, 1};
                for (const Frame& frame : router.output[2]) {
                    const std::uint32_t n = number_of(frame);
                    EXPECT_EQ(std::exchange(next[n % 2], n + 2), n);
                    EXPECT_EQ(to_string(parse_frame(frame).summary.key.src()),
                              n % 2 == 0 ? "198.18.2.1" : "2001:db8:2::1");
                }
                EXPECT_EQ(router.dataplane().totals().connections.value().opened, 4);
            }
        }
    }
}

}  // namespace
}  // namespace sluice::test
