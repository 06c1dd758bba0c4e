// Misses that wait for those of later bursts, on a saturated worker that classifies for itself.

#include <random>

#include <rte_ethdev.h>

#include "sluice/packet/rewrite.hpp"
#include "two_ports.hpp"

namespace sluice::test {
namespace {

/// A router for which every burst is saturating, and that never passes the cache by. Packets enter at `wan`.
/// The worker can be held while it polls `lan`, which it does first.
class SaturatedRouter : public RingRouter {
public:
    explicit SaturatedRouter(const config::Config& config)
        : RingRouter(config,
                     {.bypass = datapath::BypassSchedule{.warm_up = UINT32_MAX, .saturating_burst = 1}}) {
        // The worker is running, and TSan cannot see how DPDK hands it a callback's argument.
        static std::atomic<std::function<void()>*> keeper;
        keeper = &keeper_;
        const auto keep = [](std::uint16_t, std::uint16_t, rte_mbuf**, std::uint16_t count, std::uint16_t,
                             void*) {
            (*keeper.load())();
            return count;
        };
        callback_ = rte_eth_add_rx_callback(lan_, 0, keep, nullptr);
    }
    SaturatedRouter(const SaturatedRouter&) = delete;
    SaturatedRouter& operator=(const SaturatedRouter&) = delete;
    ~SaturatedRouter() {
        gate.open();
        expect_clean_stop(*this);
        rte_eth_remove_rx_callback(lan_, 0, callback_);
    }

    /// Packets are numbered from 0.
    void enter(const packet::FlowKey& key, std::uint8_t tcp_flags = packet::tcp_ack) {
        send(numbered(key, entered_++, {.length = 90, .tcp_flags = tcp_flags}), 1);
    }
    /// Leaves the flow in the cache, and the worker held.
    void cache_and_hold(const packet::FlowKey& key) {
        enter(key);
        settle();
        gate.shut();
    }
    /// Lets the worker go on, and returns the packets' numbers in the order of leaving.
    std::vector<std::uint32_t> numbers_out() {
        gate.open();
        settle();
        std::vector<std::uint32_t> numbers;
        std::ranges::transform(output[1], std::back_inserter(numbers), number_of);
        return numbers;
    }

    Gate gate;

private:
    std::function<void()> keeper_ = gate.keeper();
    std::uint16_t lan_ = rte_eth_find_next(0);
    const rte_eth_rxtx_callback* callback_ = nullptr;
    std::uint32_t entered_ = 0;
};

std::uint8_t dscp_in(const Frame& frame) {
    return packet::dscp_of(packet::Family::ipv4, &frame[packet::ethernet::size]);
}

packet::FlowKey tcp_flow(std::uint16_t dport) {
    return flow("203.0.113.2", "192.0.2.1", packet::Protocol::tcp, 1000, dport);
}

using Numbers = std::vector<std::uint32_t>;

}  // namespace

TEST(Gathering, HitsOfOtherFlowsGoFirstAndAFlowIsClassifiedOnce) {
    SaturatedRouter router{two_ports()};
    router.cache_and_hold(tcp_flow(1));
    for (const std::uint16_t dport : {2, 1, 2, 1}) router.enter(tcp_flow(dport));
    EXPECT_EQ(router.numbers_out(), (Numbers{0, 2, 4, 1, 3}));
    const counters::WorkerTotals all = router.settle().all;
    EXPECT_EQ(all.hits, 2);
    EXPECT_EQ(all.misses, 2);
    EXPECT_EQ(all.coalesced, 1);
}

TEST(Gathering, IsNotForAPolicyChosenByName) {
    SaturatedRouter router{two_ports("cache: {policy: lru}")};
    router.cache_and_hold(tcp_flow(1));
    for (const std::uint16_t dport : {2, 1}) router.enter(tcp_flow(dport));
    EXPECT_EQ(router.numbers_out(), (Numbers{0, 1, 2}));
}

TEST(Gathering, ASynIsNotOvertakenWithDigestAlone) {
    SaturatedRouter router{two_ports("cache: {verify: false}")};
    router.cache_and_hold(tcp_flow(1));
    router.enter(tcp_flow(1), packet::tcp_syn);
    router.enter(tcp_flow(1));
    EXPECT_EQ(router.numbers_out(), (Numbers{0, 1, 2}));
}

// Calm stretches, whose misses gather, alternate with floods, whose misses are answered at once.
TEST(Gathering, EachFlowKeepsItsVerdictAndItsOrder) {
    constexpr std::uint32_t packets = 3000, highest_marked = 20;
    for (std::uint64_t seed = 0; seed < 8; ++seed) {
        SCOPED_TRACE(seed);
        const std::string cache =
            seed % 2 == 0 ? "cache: {entries: 32}" : "cache: {entries: 32, verify: false}";
        SaturatedRouter router{two_ports(cache + "\nrules: [{proto: tcp, dport: 1-20, dscp: 5}]")};
        std::mt19937_64 random{seed};
        router.gate.shut();
        for (std::uint32_t n = 0; n < packets; ++n) {
            const std::uint32_t flows = n / 200 % 3 == 2 ? 150 : 1 + random() % 50;
            router.enter(tcp_flow(1 + random() % flows),
                         random() % 200 == 0 ? packet::tcp_syn : packet::tcp_ack);
        }
        const Numbers numbers = router.numbers_out();
        ASSERT_EQ(numbers.size(), packets);
        EXPECT_FALSE(std::ranges::is_sorted(numbers)) << "no miss waited";
        std::map<std::uint16_t, std::int64_t> latest;
        for (const Frame& frame : router.output[1]) {
            const std::uint16_t dport = parse_frame(frame).summary.key.dport();
            ASSERT_EQ(dscp_in(frame), dport <= highest_marked ? 5 : 0);
            ASSERT_LT(std::exchange(latest.try_emplace(dport, -1).first->second, number_of(frame)),
                      number_of(frame));
        }
        EXPECT_EQ(router.settle().all.lookups(), packets);
    }
}

// The worker reads the burst under the old config, and adopts the new one while the miss waits.
TEST(Gathering, AMissThatWaitsThroughAReloadGetsTheNewVerdict) {
    for (const std::string rules : {"rules: [{dscp: 2}]", "rules: [{state: new, dscp: 2}]"}) {
        SCOPED_TRACE(rules);
        bool met_the_reload = false;
        for (std::chrono::milliseconds pause{20}; !met_the_reload && pause.count() < 20'000; pause *= 2) {
            SaturatedRouter router{two_ports("rules: [{dscp: 1}]")};
            router.cache_and_hold(nth_flow(1));
            router.enter(nth_flow(2));
            router.enter(nth_flow(1));
            std::jthread reload{[&] { router.reload(two_ports(rules)); }};
            std::this_thread::sleep_for(pause);
            router.gate.open();
            reload.join();
            router.enter(nth_flow(2));

            ASSERT_EQ(router.numbers_out(), (Numbers{0, 2, 1, 3}));
            EXPECT_EQ(dscp_in(router.output[1][1]), 1);
            EXPECT_EQ(dscp_in(router.output[1][3]), 2);
            met_the_reload = dscp_in(router.output[1][2]) == 2;
        }
        EXPECT_TRUE(met_the_reload);
    }
}

}  // namespace sluice::test
