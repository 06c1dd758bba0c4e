// The promises of order and accounting, while everything that can change under the workers does.

#include <rte_ethdev.h>

#include "sluice/datapath/queues/software_rss.hpp"
#include "sluice/runtime/live_routes.hpp"
#include "two_ports.hpp"

namespace sluice::test {
namespace {

using packet::Fate;

/// DPDK's number for the second port of two_ports(). No other router's ports are open.
std::uint16_t wan_ethdev() {
    return rte_eth_find_next(rte_eth_find_next(0) + 1);
}

/// Its gateway has to be learnt, so packets pass through the hold queue too.
config::Config churned_config(unsigned round) {
    constexpr std::array caches{"{entries: 8}", "{policy: sp, hash: xor}", "{policy: none}",
                                "{policy: lru, entries: 16, verify: false, compare: [sp]}"};
    config::Config config = two_ports(std::string{"cache: "} + caches.at(round % caches.size()) +
                                      "\nrules: [{dscp: " + std::to_string(round % 3) + "}]");
    config.neighbors.clear();
    return config;
}

void set_gateway_known(RingRouter& router, bool known) {
    std::vector<snapshot::LearnedNeighbor> learnt;
    if (known) learnt.push_back({two_ports().neighbors.front()});
    router.dataplane().set_neighbors(learnt);
}

void set_wan_up(RingRouter& router, bool up) {
    ASSERT_EQ(up ? rte_eth_dev_set_link_up(wan_ethdev()) : rte_eth_dev_set_link_down(wan_ethdev()), 0);
    router.dataplane().poll_links();
    const auto links = router.dataplane().snapshot()->links;
    for (const packet::InterfaceId id : links->ids())
        ASSERT_EQ((*links)[id].up, up || id != packet::InterfaceId{1});
}

void expect_flows_in_order(const std::vector<Frame>& frames) {
    std::map<std::uint32_t, std::int64_t> latest;
    for (const Frame& frame : frames) {
        std::int64_t& before = latest.try_emplace(parse_frame(frame).summary.key.src_head, -1).first->second;
        ASSERT_LT(std::exchange(before, number_of(frame)), number_of(frame));
    }
}

}  // namespace

TEST(Churn, FlowsKeepTheirOrderThroughReloadsAndLostNeighbors) {
    for (const std::size_t slow_path : {0, 2}) {
        RingRouter router{churned_config(0),
                          {.workers = 3, .slow_path = slow_path, .input = port::Input::endless_capture}};
        std::atomic<unsigned> rounds = 0;
        std::jthread churn{[&](const std::stop_token& stop) {
            while (!stop.stop_requested()) {
                set_gateway_known(router, false);
                router.reload(churned_config(++rounds));
                set_gateway_known(router, true);
                router.reload(churned_config(++rounds));
                std::ignore = router.dataplane().totals();
            }
        }};
        std::uint32_t sent = 0;
        for (; rounds < 16; ++sent) {
            router.send(numbered(nth_flow(sent / 3 % 50), sent));
            if (sent % 16 == 0) std::this_thread::sleep_for(std::chrono::microseconds{20});
        }
        churn = {};

        const counters::WorkerTotals all = router.settle().all;
        EXPECT_GT(all[Fate::forward], 0);
        EXPECT_EQ(all[Fate::forward], router.output[1].size());
        EXPECT_EQ(
            all[Fate::forward] + all[Fate::neighbor_queue_full] + all[Fate::no_neighbor] + all[Fate::tx_full],
            sent);
        expect_flows_in_order(router.output[1]);
        expect_clean_stop(router);
    }
}

TEST(Churn, RouteChangesReachTheirOwnFlowsAndCostTheOthersNothing) {
    const auto changing_flow = flow("198.18.0.2", "192.0.2.200");
    for (const std::size_t slow_path : {0, 1}) {
        RingRouter router{two_ports("cache: {policy: lru, entries: 1024}"),
                          {.workers = 2,
                           .slow_path = slow_path,
                           .input = port::Input::endless_capture,
                           .has_live_routes = true}};
        const auto set_blackhole = [&](bool is_set) {
            const route::LearntRoute route{
                packet::Prefix::parse("192.0.2.128/25").value(),
                is_set ? std::optional<std::uint32_t>{route::Fib::first_target} : std::nullopt};
            router.dataplane().live_routes().apply({.routes = {route}, .has_other_targets = is_set},
                                                   {route::BackedTarget{}});
        };
        std::uint32_t sent = 0;
        for (unsigned round = 0; round < 10; ++round) {
            set_blackhole(round % 2 == 0);
            for (unsigned n = 0; n < 20; ++n) router.send(numbered(nth_flow(n), sent++));
            router.send(numbered(changing_flow, sent++));
            const counters::WorkerTotals all = router.settle().all;
            ASSERT_EQ(all[Fate::blackhole], round / 2 + 1);
            ASSERT_EQ(all.misses, 20 + round + 1);
        }

        std::atomic<unsigned> rounds = 0;
        std::jthread churn{[&](const std::stop_token& stop) {
            while (!stop.stop_requested()) set_blackhole(++rounds % 2 == 0);
        }};
        for (; rounds < 100; ++sent) {
            router.send(numbered(nth_flow(sent / 3 % 2000), sent));
            if (sent % 16 == 0) std::this_thread::sleep_for(std::chrono::microseconds{20});
        }
        churn = {};
        router.settle();
        EXPECT_EQ(router.output[1].size(), sent - 5);
        expect_flows_in_order(router.output[1]);
        expect_clean_stop(router);
    }
}

// A packet with the old hash would miss, and the next of its flow could hit and pass it.
TEST(Churn, PacketsThatWaitForAWorkerThroughAReloadGetTheNewHash) {
    const auto dawdle = [](std::uint16_t, std::uint16_t, rte_mbuf**, std::uint16_t count, void*) {
        std::this_thread::sleep_for(std::chrono::milliseconds{2});
        return count;
    };
    const auto hashing = [](const std::string& hash) {
        return two_ports("lcores: {spread: always}\ncache: {policy: lru, hash: " + hash + "}");
    };
    RingRouter router{hashing("crc32c"),
                      {.workers = 2, .slow_path = 1, .input = port::Input::endless_capture}};
    const rte_eth_rxtx_callback* callback = rte_eth_add_tx_callback(wan_ethdev(), 1, dawdle, nullptr);
    constexpr unsigned flows = 16;
    auto send = [&, sent = 0U](unsigned count) mutable {
        for (; count != 0; --count) router.send(numbered(nth_flow(count % flows), sent++));
    };
    send(flows);
    router.settle();
    send(3000);
    router.wait_until([&] { return router.wire(0).to_router.empty(); });
    router.reload(hashing("xor"));
    router.settle();
    send(flows);
    EXPECT_EQ(router.settle().all.misses, 2 * flows);
    expect_flows_in_order(router.output[1]);
    expect_clean_stop(router);
    rte_eth_remove_tx_callback(wan_ethdev(), 1, callback);
}

TEST(Churn, APacketThatWaitsForItsNeighborThroughAReloadIsCountedAndLimitedOnce) {
    for (const std::string state : {"", ", state: new"}) {
        config::Config config = two_ports(
            "default_action: drop\nrules: [{action: continue}, {name: few, limit: {rate: 1/minute, burst: "
            "1}" +
            state + "}]");
        config.neighbors.clear();
        RingRouter router{config};
        router.send(numbered(nth_flow(1), 1));
        router.settle(1);
        router.reload(config);
        set_gateway_known(router, true);
        const counters::Totals totals = router.settle();
        EXPECT_EQ(totals.all[Fate::forward], 1);
        EXPECT_EQ(totals.rules.at(0).packets, 1);
    }
}

TEST(Churn, AFlappingLinkCostsOnlyThePacketsSentWhileItIsDown) {
    RingRouter router{two_ports(), {.workers = 2, .slow_path = 1}};
    std::uint32_t sent = 0;
    for (unsigned flap = 0; flap < 20; ++flap) {
        set_wan_up(router, flap % 2 == 1);
        for (unsigned n = 0; n < 50; ++n) router.send(numbered(nth_flow(n % 5), sent++));
        const counters::WorkerTotals all = router.settle().all;
        ASSERT_EQ(all[Fate::link_down], (flap / 2 + 1) * 50);
        ASSERT_EQ(all[Fate::forward], (flap + 1) / 2 * 50);
    }
    expect_flows_in_order(router.output[1]);
    expect_clean_stop(router);
}

TEST(Churn, AStalledWorkerCostsOnlyItsOwnFlows) {
    // Its TX queue is the one place where a test can hold the second worker up.
    static std::atomic<bool> stalled;
    const auto stall = [](std::uint16_t, std::uint16_t, rte_mbuf**, std::uint16_t count, void*) {
        stalled.wait(true);
        return count;
    };
    RingRouter router{two_ports("lcores: {spread: always}"),
                      {.workers = 2, .mbufs = 8192, .wire_slots = 8192}};
    stalled = true;
    const rte_eth_rxtx_callback* callback = rte_eth_add_tx_callback(wan_ethdev(), 1, stall, nullptr);
    constexpr std::uint32_t sent = 3 * datapath::inbox_slots;
    for (std::uint32_t n = 0; n < sent; ++n) router.send(numbered(nth_flow(n % 64), n));
    router.wait_until([&] { return router.wire(0).to_router.empty(); });
    const counters::WorkerTotals meanwhile = router.dataplane().totals().all;
    stalled = false;
    stalled.notify_all();
    EXPECT_GT(meanwhile[Fate::forward], sent / 4);
    EXPECT_GT(meanwhile[Fate::worker_queue_full], 0);

    const counters::WorkerTotals all = router.settle().all;
    EXPECT_EQ(all[Fate::forward] + all[Fate::worker_queue_full], sent);
    expect_flows_in_order(router.output[1]);
    expect_clean_stop(router);
    rte_eth_remove_tx_callback(wan_ethdev(), 1, callback);
}

}  // namespace sluice::test
