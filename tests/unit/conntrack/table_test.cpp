#include "sluice/conntrack/table.hpp"

#include <map>
#include <random>
#include <set>
#include <thread>

#include <gtest/gtest.h>
#include <sys/mman.h>

namespace sluice::conntrack {
namespace {

using namespace std::chrono_literals;
using packet::IpAddress;

const IpAddress outer_address = IpAddress::ipv4(0xc6120101);

Tuple udp_tuple(std::uint32_t host, std::uint16_t sport, std::uint32_t peer = 1) {
    return plain_tuple(packet::FlowKey::of(IpAddress::ipv4(0x0a000000 + host),
                                           IpAddress::ipv4(0xcb000000 + peer), packet::Protocol::udp, sport,
                                           53));
}

Opening through_nat(const Tuple& from) {
    Opening opening{from, from};
    opening.to.set_src(outer_address);
    return opening;
}

class Connections : public testing::Test {
protected:
    /// Opens one, and returns its outer port.
    static std::variant<std::uint16_t, Refusal> open(Table& table, const Tuple& from, bool answered,
                                                     Time now = 0s) {
        std::array<std::uint8_t, 8> header{0, 0, 0, 0, 0, 8};
        const Datagram datagram{nullptr, header, 8, false};
        Table::Session session{table, {}, now};
        const auto opened = session.open(through_nat(from));
        if (const auto* refusal = std::get_if<Refusal>(&opened)) return *refusal;
        const Handle handle = std::get<Handle>(opened);
        session.track(handle, datagram);
        const Tuple back = session[handle].tuple(reply);
        if (answered) session.track(session.find(back), datagram);
        return back.dport();
    }
    static std::uint16_t port_of(Table& table, const Tuple& from) {
        return std::get<std::uint16_t>(open(table, from, true));
    }
    static bool has(Table& table, const Tuple& tuple, Time now = 0s) {
        return Table::Session{table, {}, now}.find(tuple).is_set();
    }
};

TEST_F(Connections, AnEndpointKeepsOnePortAndSharesItWithNoOther) {
    Table table{1000, 1};
    EXPECT_EQ(port_of(table, udp_tuple(1, 5001)), 5001);
    const std::uint16_t second = port_of(table, udp_tuple(2, 5001, 2));
    EXPECT_TRUE(second != 5001 && second >= 1024 && second % 2 == 1) << second;
    {
        Table::Session session{table, {}, 0s};
        session.end(session.find(udp_tuple(1, 5001)));
    }
    EXPECT_EQ(port_of(table, udp_tuple(2, 5001, 3)), second) << "though its own is free now";
    EXPECT_EQ(port_of(table, udp_tuple(3, 5001)), 5001);
    EXPECT_EQ(port_of(table, udp_tuple(1, 123)), 123);
    EXPECT_LT(port_of(table, udp_tuple(2, 123)), 1024);
}

TEST_F(Connections, WhenPortsRunOutTheUnansweredGiveWayAndThenNewOnesAreRefused) {
    Table table{200'000, 1};
    for (std::uint32_t host = 0; host < 66'000; ++host)
        ASSERT_EQ(open(table, udp_tuple(host, 4000), false).index(), 0);
    std::set<std::uint16_t> ports;
    std::size_t refused = 0;
    for (std::uint32_t host = 100'000; host < 166'000; ++host) {
        const auto opened = open(table, udp_tuple(host, 4000), true);
        if (opened.index() == 0) {
            ASSERT_TRUE(ports.insert(std::get<0>(opened)).second) << "an answered connection lost its port";
        } else {
            refused += std::get<Refusal>(opened) == Refusal::no_port;
        }
    }
    EXPECT_GT(ports.size(), 63'000);
    EXPECT_EQ(ports.size() + refused, 66'000);
    EXPECT_EQ(open(table, udp_tuple(1, 4000, 2), true).index(), 0) << "another peer has ports of its own";
}

TEST_F(Connections, EveryPortGoesToOneEndpointBeforeAnyIsShared) {
    constexpr std::uint32_t high_ports = 65536 - 1024;
    const auto endpoint = [](std::uint32_t n, std::uint32_t peer) {
        return udp_tuple(n / 7, 40'000 + n % 7 * 2 + n % 1000 * 14, peer);
    };
    Table table{200'000, 1};
    // The second round shows that the first has given all its ports back.
    for (const Time now : {0s, 1000s}) {
        Table::Session{table, {}, now}.sweep(table.extent());
        std::set<std::uint16_t> ports;
        for (std::uint32_t n = 0; n < high_ports; ++n) {
            const std::uint16_t port = std::get<0>(open(table, endpoint(n, 2 * n), false, now));
            ASSERT_TRUE(port >= 1024 && ports.insert(port).second) << n;
            ASSERT_EQ(port % 2, n >= high_ports / 2) << "the parity changes only when it has to";
            ASSERT_EQ(std::get<0>(open(table, endpoint(n, 2 * n + 1), false, now)), port);
        }
    }
    EXPECT_EQ(table.counts().evicted, 0);
}

TEST_F(Connections, ARangeOfPortsIsUsedInFullAndNeverLeft) {
    for (const config::PortRange range :
         {config::PortRange{5000, 5000}, {1, 70}, {4990, 5100}, {63'001, 65'535}}) {
        Table table{10'000, 1};
        Table::Session session{table, {}, 0s};
        const auto open_in_range = [&](std::uint32_t host, std::uint32_t peer) {
            Opening opening = through_nat(udp_tuple(host, 5000, peer));
            opening.ports = range;
            const Handle handle = std::get<Handle>(session.open(opening));
            const std::uint16_t port = session[handle].tuple(reply).dport();
            EXPECT_TRUE(range.low <= port && port <= range.high) << port;
            return std::pair{port, handle};
        };
        std::map<std::uint16_t, Handle> owners;
        for (std::uint32_t host = range.low; host <= range.high; ++host)
            ASSERT_TRUE(owners.insert(open_in_range(host, host)).second) << "a port was shared too early";
        for (std::uint32_t host = 100'000; host < 100'100; ++host) open_in_range(host, host);
        session.end(owners.at(range.high));
        EXPECT_EQ(open_in_range(200'000, 200'000).first, range.high) << "it has just become free";
    }
}

TEST_F(Connections, EachAddressOfAPoolHasPortsOfItsOwn) {
    Table table{10'000, 1};
    Table::Session session{table, {}, 0s};
    for (std::uint32_t host = 0; host < 1024; ++host) {
        for (const packet::Protocol protocol : {packet::Protocol::udp, packet::Protocol::tcp}) {
            Opening opening = through_nat(udp_tuple(host, 5060));
            opening.from.protocol = opening.to.protocol = protocol;
            opening.to.set_src(IpAddress::ipv4(0xc6130000 + host));
            ASSERT_EQ(session[std::get<Handle>(session.open(opening))].tuple(reply).dport(), 5060) << host;
        }
    }
}

TEST_F(Connections, EndpointsKeepOnePortWhenTheWellKnownOnesRunOut) {
    Table table{10'000, 1};
    std::set<std::uint16_t> ports;
    for (std::uint32_t host = 0; host < 1000; ++host) {
        const std::uint16_t port = port_of(table, udp_tuple(host, 123));
        ASSERT_TRUE(ports.insert(port).second && port % 2 == 1 && (port < 1024) == (host < 512)) << host;
        ASSERT_EQ(port_of(table, udp_tuple(host, 123, 2)), port);
    }
}

TEST_F(Connections, WorkersThatRaceForPortsGiveThemAllBack) {
    constexpr std::uint16_t workers = 3, hosts = 5;
    Table table{1000, workers};
    {
        std::vector<std::jthread> threads;
        threads.reserve(workers);
        for (std::uint16_t worker = 0; worker < workers; ++worker) {
            threads.emplace_back([&table, worker] {
                for (std::uint32_t n = 0; n < 50'000; ++n) {
                    Table::Session session{table, ThreadId{worker}, 0s};
                    const auto opened = session.open(through_nat(udp_tuple(n % hosts, 4000, worker)));
                    if (const auto* handle = std::get_if<Handle>(&opened)) session.end(*handle);
                }
            });
        }
    }
    for (std::uint32_t host = 0; host < hosts; ++host) {
        Table::Session session{table, {}, 0s};
        const Handle handle = std::get<Handle>(session.open(through_nat(udp_tuple(host, 4000))));
        EXPECT_EQ(session[handle].tuple(reply).dport(), 4000);
        session.end(handle);
    }
}

TEST_F(Connections, OneThatGetsNoPortEvictsNothing) {
    Table table{2, 1};
    const auto tunnel = [](std::uint32_t host) {
        Tuple tuple = udp_tuple(host, 0);
        tuple.protocol = packet::Protocol{47};
        tuple.dport_be = 0;
        return tuple;
    };
    open(table, tunnel(1), true);
    open(table, udp_tuple(1, 4000), false);
    EXPECT_EQ(std::get<Refusal>(open(table, tunnel(2), false)), Refusal::no_port);
    EXPECT_TRUE(has(table, udp_tuple(1, 4000)));
}

TEST_F(Connections, TheRouterAndInnerHostsKeepOffEachOthersPorts) {
    Table table{100, 1};
    const auto port_of_router = [&](std::uint16_t port, std::uint32_t peer) {
        const Tuple own = through_nat(udp_tuple(0, port, peer)).to;
        Table::Session session{table, {}, 0s};
        const auto opened = session.open({.from = own, .to = own, .is_from_router = true});
        return session[std::get<Handle>(opened)].tuple(reply).dport();
    };
    EXPECT_EQ(port_of_router(5000, 1), 5000);
    const std::uint16_t moved = port_of(table, udp_tuple(1, 5000, 2));
    EXPECT_NE(moved, 5000);
    EXPECT_EQ(port_of(table, udp_tuple(1, 5000, 1)), moved);

    EXPECT_EQ(std::get<0>(open(table, udp_tuple(1, 6000, 1), false)), 6000);
    EXPECT_NE(port_of_router(6000, 1), 6000);
    EXPECT_EQ(port_of_router(6000, 2), 6000) << "as on Linux, since no connection has it towards that peer";
    EXPECT_TRUE(has(table, udp_tuple(1, 6000, 1)));
}

TEST_F(Connections, AnUnaskedConnectionToTheRouterChangesNoMapping) {
    Table table{100, 1};
    for (const std::uint32_t peer : {1, 2}) {
        const Tuple unasked = through_nat(udp_tuple(1, 5000, peer)).to.reversed();
        Table::Session{table, {}, 0s}.open({unasked, unasked});
        EXPECT_EQ(port_of(table, udp_tuple(1, 5000, peer)), 5000);
    }
}

TEST_F(Connections, AFullTableKeepsTheAnsweredUntilTheyExpire) {
    Table table{100, 1};
    for (std::uint32_t host = 0; host < 99; ++host) port_of(table, udp_tuple(host, 4000));
    for (std::uint32_t host = 100; host < 50'000; ++host)
        ASSERT_EQ(open(table, udp_tuple(host, 4000), false).index(), 0);
    EXPECT_LE(table.extent(), 101);
    port_of(table, udp_tuple(99, 4000));
    EXPECT_EQ(std::get<Refusal>(open(table, udp_tuple(100, 4000), false)), Refusal::table_full);
    for (std::uint32_t host = 0; host < 100; ++host) EXPECT_TRUE(has(table, udp_tuple(host, 4000)));
    EXPECT_EQ(open(table, udp_tuple(100, 4000), false, 121s).index(), 0);
}

TEST_F(Connections, AgreeWithAMapAndAnOldHandleNamesNothing) {
    Table table{3000, 1};
    std::mt19937 random{1};
    std::map<std::uint32_t, Handle> model;
    for (unsigned step = 0; step < 100'000; ++step) {
        const std::uint32_t host = random() % 3000;
        const Tuple tuple = udp_tuple(host, 4000);
        Table::Session session{table, {}, 0s};
        ASSERT_EQ(session.find(tuple).is_set(), model.contains(host));
        if (!model.contains(host)) {
            model[host] = std::get<Handle>(session.open({tuple, tuple}));
        } else if (random() % 8 == 0) {
            ASSERT_EQ(session.find(tuple.reversed()).id(), model[host].id());
            ASSERT_TRUE(session.end(model[host]));
            ASSERT_FALSE(session.is_open(model.extract(host).mapped()));
        }
    }
    EXPECT_EQ(table.counts().open, model.size());
}

// These two set `life` as a worker would leave it if it were preempted inside end() or open().
TEST_F(Connections, OneThatIsEndingDoesNotBlockItsTuples) {
    const Tuple tuple = udp_tuple(1, 4000);
    for (const Opening& next :
         {through_nat(tuple), Opening{tuple, tuple},
          Opening{through_nat(tuple).to.reversed(), through_nat(tuple).to.reversed()}}) {
        Table table{10, 2};
        Table::Session preempted{table, ThreadId{0}, 0s}, session{table, ThreadId{1}, 0s};
        ++preempted[std::get<Handle>(preempted.open(through_nat(tuple)))].life;

        const auto opened = session.open(next);
        ASSERT_TRUE(std::holds_alternative<Handle>(opened));
        const Handle handle = std::get<Handle>(opened);
        EXPECT_EQ(handle.life % 2, 1);
        EXPECT_EQ(session[handle].tuple(reply), next.to.reversed());
        for (const Tuple& each : {next.from, next.to.reversed()})
            EXPECT_EQ(session.find(each).id(), handle.id());
    }
}

TEST_F(Connections, OneThatIsBeingPublishedKeepsItsTuples) {
    const Tuple tuple = udp_tuple(1, 4000);
    Table table{10, 2};
    // From the second round on, the memory is that of connections which ended or lost the race.
    for (unsigned round = 0; round < 8; ++round) {
        Table::Session preempted{table, ThreadId{0}, 0s}, session{table, ThreadId{1}, 0s};
        const Handle first = std::get<Handle>(preempted.open({tuple, tuple}));
        --preempted[first].life;
        for (const Tuple& each : {tuple, tuple.reversed()}) {
            EXPECT_FALSE(session.find(each).is_set());
            EXPECT_EQ(std::get<Refusal>(session.open({each, each})), Refusal::exists);
        }
        ++preempted[first].life;
        EXPECT_TRUE(session.end(session.find(tuple)));
    }
    EXPECT_EQ(table.counts().open, 0);
}

TEST_F(Connections, TheLoserOfARaceFromBothEndsEvictsNothing) {
    Tuple gre = udp_tuple(1, 0);
    gre.protocol = packet::Protocol{47};
    for (const Tuple& tuple : {udp_tuple(1, 4000), gre}) {
        Table table{10, 1};
        Table::Session session{table, {}, 0s};
        const Handle first = std::get<Handle>(session.open({tuple, tuple}));
        EXPECT_EQ(std::get<Refusal>(session.open({tuple.reversed(), tuple.reversed()})), Refusal::exists);
        EXPECT_TRUE(session.is_open(first));
    }
}

TEST_F(Connections, MemoryIsTakenAheadOfThemButNotAllAtOnce) {
    constexpr std::uint32_t max = 300'000, in_one_step = 5000;
    Table table{max, 1};
    const auto has_memory = [&](std::uint32_t id) {
        const auto address = reinterpret_cast<std::uintptr_t>(&Table::Session{table, {}, 0s}[Handle{2 * id}]);
        unsigned char page = 0;
        return ::mincore(reinterpret_cast<void*>(address / 4096 * 4096), 1, &page) == 0 && (page & 1) != 0;
    };
    for (std::uint32_t count = 0; count < max / 5; ++count) {
        for (unsigned calls = 0; count % in_one_step == 0 && table.populate_ahead(); ++calls)
            ASSERT_LT(calls, 20);
        if (count % in_one_step == 0) {
            ASSERT_TRUE(has_memory(count + in_one_step)) << count;
        }
        const Tuple tuple = udp_tuple(count, 4000);
        Table::Session{table, {}, 0s}.open({tuple, tuple});
    }
    EXPECT_FALSE(has_memory(max - 1));
    for (std::uint32_t host = 0; host < max / 5; ++host) ASSERT_TRUE(has(table, udp_tuple(host, 4000)));
}

TEST_F(Connections, NoneIsReusedWhileAnotherThreadMayReadIt) {
    Table table{1, 2};
    open(table, udp_tuple(1, 4000), false);
    Table::Session reader{table, ThreadId{1}, 0s};
    const Connection& seen = reader[reader.find(udp_tuple(1, 4000))];
    for (std::uint32_t host = 2; host < 100; ++host) open(table, udp_tuple(host, 4000), false);
    EXPECT_EQ(seen.tuple(original), udp_tuple(1, 4000));
}

}  // namespace
}  // namespace sluice::conntrack
