#include "sluice/port/ethdev_port.hpp"

#include <array>
#include <chrono>
#include <future>
#include <sstream>
#include <thread>

#include <gmock/gmock.h>
#include <rte_timer.h>
#include <spdlog/sinks/ostream_sink.h>
#include <spdlog/spdlog.h>

#include "fake_nic.hpp"
#include "sluice/trace/frame_builder.hpp"
#include "support/eal.hpp"
#include "support/keys.hpp"

namespace sluice::port::ethdev_port_test {
namespace {

using namespace std::chrono_literals;
using packet::MacAddress;
using testing::ElementsAre;
using testing::HasSubstr;

constexpr MacAddress own_mac{{2, 0, 0, 0, 0, 1}};
constexpr MacAddress vlan_mac{{2, 0, 0, 0, 0, 2}};
constexpr MacAddress stranger{{2, 0, 0, 0, 0, 3}};
constexpr MacAddress all_nodes{{0x33, 0x33, 0, 0, 0, 1}};
constexpr MacAddress solicited_node{{0x33, 0x33, 0xff, 0, 0, 1}};

template <class Condition>
bool eventually(Condition condition) {
    for (const auto end = std::chrono::steady_clock::now() + 30s; std::chrono::steady_clock::now() < end;) {
        if (condition()) return true;
        std::this_thread::sleep_for(1ms);
    }
    return false;
}

class Nic : public testing::Test {
protected:
    Nic() {
        const auto sink = std::make_shared<spdlog::sinks::ostream_sink_mt>(warnings);
        sink->set_level(spdlog::level::warn);
        spdlog::default_logger()->sinks().push_back(sink);
    }
    ~Nic() override { spdlog::default_logger()->sinks().pop_back(); }

    EthdevPort& open() { return port.emplace(test::FakeNic::id, settings, pool); }
    LinkState poll() {
        return port->poll_link([] {});
    }
    void ask_for_every_filter() {
        settings.mac = own_mac;
        settings.vlans = {config::VlanId{20}, config::VlanId{30}};
        settings.vlan_macs = {vlan_mac};
    }

    eal::MbufPool pool{256, 2048, test::eal().packet_heap()};
    std::ostringstream warnings;
    test::FakeNic nic;
    EthdevSettings settings{.name = "wan", .driver = config::Driver::pci};
    std::optional<EthdevPort> port;
};

TEST_F(Nic, WithTsoItGetsTcpWholeInAChainOfSmallBuffers) {
    const eal::MbufPool large{4, 65536, test::eal().packet_heap()};
    const auto prepared = [&](packet::Protocol protocol) {
        const auto bytes = trace::build_frame(test::flow("198.18.0.2", "198.18.1.2", protocol),
                                              {.length = 9000, .tcp_flags = packet::tcp_ack});
        eal::OwnedMbuf frame{large.copy_of(bytes)};
        const auto type =
            protocol == packet::Protocol::tcp ? VirtioNetHeader::tcp_ipv4 : VirtioNetHeader::udp;
        EXPECT_TRUE(keep_whole(frame.get(), {eal::data_of(frame.get()), bytes.size()},
                               {.gso_type = type, .gso_size = 1000}, {.min_ip_length = 1501}));
        eal::OwnedMbuf chain{open().prepare_gso(frame.get())};
        if (chain) std::ignore = frame.release();
        return chain;
    };
    EXPECT_EQ(prepared(packet::Protocol::tcp), nullptr);
    settings.sends_gso = true;
    EXPECT_EQ(prepared(packet::Protocol::udp), nullptr);
    const eal::OwnedMbuf chain = prepared(packet::Protocol::tcp);
    ASSERT_NE(chain, nullptr);
    EXPECT_THAT((std::array<std::uint64_t, 5>{chain->nb_segs, chain->l2_len, chain->l3_len, chain->l4_len,
                                              chain->tso_segsz}),
                ElementsAre(5, 14, 20, 20, 1000));
    EXPECT_NE(chain->ol_flags & RTE_MBUF_F_TX_TCP_SEG, 0);
    nic.longest_chain = 16;
    EXPECT_EQ(prepared(packet::Protocol::tcp), nullptr);
    EXPECT_EQ(large.in_use(), 0);
}

TEST(Gso, TcpStaysWholeOnlyIfItsHeaderHasTheLeastLength) {
    const eal::MbufPool large{4, 65536, test::eal().packet_heap()};
    auto bytes = trace::build_frame(test::flow("198.18.0.2", "198.18.1.2", packet::Protocol::tcp),
                                    {.length = 9000, .tcp_flags = packet::tcp_ack});
    for (unsigned words = 0; words < 16; ++words) {
        bytes[packet::ethernet::size + packet::ipv4::size + packet::tcp::data_offset] = words << 4;
        const eal::OwnedMbuf frame{large.copy_of(bytes)};
        EXPECT_EQ(
            keep_whole(frame.get(), {eal::data_of(frame.get()), bytes.size()},
                       {.gso_type = VirtioNetHeader::tcp_ipv4, .gso_size = 1000}, {.min_ip_length = 1501}),
            words >= 5)
            << words;
    }
}

TEST_F(Nic, AnUntrustedVfGetsExactFilters) {
    ask_for_every_filter();
    open().set_multicast(std::array{all_nodes, solicited_node});
    EXPECT_TRUE(nic.passes(own_mac));
    EXPECT_TRUE(nic.passes(own_mac, 0));
    EXPECT_TRUE(nic.passes(own_mac, 20));
    EXPECT_TRUE(nic.passes(vlan_mac, 30));
    EXPECT_TRUE(nic.passes(solicited_node, 20));
    EXPECT_FALSE(nic.passes(own_mac, 40));
    EXPECT_FALSE(nic.passes(stranger));

    port->set_multicast(std::array{all_nodes});
    EXPECT_TRUE(nic.passes(all_nodes));
    EXPECT_FALSE(nic.passes(solicited_node));
    EXPECT_EQ(warnings.str(), "");
}

TEST_F(Nic, ARefusedMacIsAWarningThatSaysWhatToDo) {
    settings.mac = own_mac;
    nic.refuses_macs = true;
    open();
    EXPECT_THAT(warnings.str(), HasSubstr("may not pass frames for 02:00:00:00:00:01"));
    EXPECT_THAT(warnings.str(), HasSubstr("trust on"));
}

TEST_F(Nic, OneWithoutFiltersStartsWithNoWarningAndLearnsItsMtu) {
    ask_for_every_filter();
    settings.mtu = 9001;
    nic.has_filters = false;
    open().set_multicast(std::array{all_nodes});
    EXPECT_EQ(nic.state.mtu, 9001);
    EXPECT_EQ(warnings.str(), "");
}

TEST_F(Nic, AnMtuBeyondItsLimitIsRefused) {
    settings.mtu = 9703;
    EXPECT_THAT([&] { open(); }, testing::ThrowsMessage<InputError>(HasSubstr("set `mtu: 9702` or less")));
}

TEST_F(Nic, GetsAsManyQueuesAsItTakes) {
    const auto queues_with = [&](unsigned workers) {
        settings.queues = workers;
        const PortTraits& traits = open().traits();
        EXPECT_EQ(nic.state.queues, (QueueCounts{traits.rx_queues, traits.tx_queues}));
        return std::array{traits.rx_queues, traits.tx_queues};
    };
    EXPECT_THAT(queues_with(3), ElementsAre(3, 3));
    EXPECT_THAT(queues_with(20), ElementsAre(16, 16));
    EXPECT_THAT(queues_with(64), ElementsAre(16, 16));
    nic.needs_power_of_two = true;
    EXPECT_THAT(queues_with(3), ElementsAre(2, 3));
    EXPECT_THAT(queues_with(7), ElementsAre(4, 7));
    nic.max_queues = 0;
    EXPECT_THAT([&] { open(); }, testing::ThrowsMessage<std::runtime_error>(HasSubstr("cannot configure")));
}

TEST_F(Nic, AWholeBurstIsReadInCallsOf32) {
    for (int i = 0; i < 100; ++i) nic.arriving.push_back(pool.copy_of({}));
    const std::vector<rte_mbuf*> sent = nic.arriving;
    std::vector<rte_mbuf*> received(2 * burst_size);
    EXPECT_EQ(open().receive({}, std::span{received}.first(burst_size)), 64);
    EXPECT_EQ(port->receive({}, std::span{received}.last(burst_size)), 36);
    received.resize(100);
    EXPECT_EQ(received, sent);
    EXPECT_EQ(nic.largest_rx_burst, 32);
}

TEST_F(Nic, AHashThatLeavesOutPortsIsNotUsed) {
    const auto hashes_kept = [&](std::uint64_t rss_types) {
        nic.rss_types = RTE_ETH_RSS_IP | rss_types;
        open();
        std::vector<bool> kept;
        for (const std::uint32_t protocol : {RTE_PTYPE_L4_TCP, RTE_PTYPE_L4_UDP, RTE_PTYPE_L4_SCTP}) {
            rte_mbuf* frame = nic.arriving.emplace_back(pool.copy_of({}));
            frame->packet_type = RTE_PTYPE_L3_IPV4 | protocol;
            frame->ol_flags = RTE_MBUF_F_RX_RSS_HASH;
            std::array<rte_mbuf*, burst_size> frames{};
            EXPECT_EQ(port->receive({}, frames), 1);
            kept.push_back(frame->ol_flags == RTE_MBUF_F_RX_RSS_HASH);
        }
        return kept;
    };
    EXPECT_THAT(hashes_kept(RTE_ETH_RSS_TCP | RTE_ETH_RSS_UDP | RTE_ETH_RSS_SCTP),
                ElementsAre(true, true, true));
    EXPECT_THAT(hashes_kept(RTE_ETH_RSS_TCP | RTE_ETH_RSS_UDP), ElementsAre(true, true, false));
    EXPECT_THAT(hashes_kept(RTE_ETH_RSS_TCP), ElementsAre(true, false, false));
}

TEST_F(Nic, RecoversFromResetsUnderARunningWorker) {
    ask_for_every_filter();
    settings.mtu = 9000;
    settings.queues = 4;
    open().set_multicast(std::array{solicited_node});
    std::atomic<unsigned> rounds = 0;
    const std::jthread worker{[&](const std::stop_token& stop) {
        for (std::array<rte_mbuf*, burst_size> frames{}; !stop.stop_requested(); ++rounds) {
            port->receive({}, frames);
            port->transmit({}, {});
            std::this_thread::yield();
        }
    }};
    const GracePeriod wait_for_worker = [&] {
        EXPECT_TRUE(eventually([&, before = rounds.load()] { return rounds > before; }));
        EXPECT_TRUE(nic.started);
    };

    for (unsigned resets = 1; resets <= 3; ++resets) {
        nic.missed = 5;
        EXPECT_EQ(port->losses().rx_missed, 5 * resets);
        nic.fail();
        EXPECT_FALSE(port->poll_link(wait_for_worker).up);
        EXPECT_EQ(port->losses().rx_missed, 5 * resets);
        ASSERT_TRUE(eventually([&] { return port->poll_link(wait_for_worker).up; }));
        EXPECT_EQ(nic.resets_tried, resets);
        EXPECT_TRUE(nic.passes(own_mac) && nic.passes(vlan_mac, 30) && nic.passes(solicited_node));
        EXPECT_EQ(nic.state.mtu, 9000);
        EXPECT_EQ(nic.state.queues, (QueueCounts{4, 4}));
        EXPECT_TRUE(eventually([&, before = nic.bursts.load()] { return nic.bursts > before; }));
    }
    EXPECT_EQ(nic.calls_while_stopped, 0);
}

TEST_F(Nic, AFailedResetIsTriedAgainAndMayBringANewMac) {
    EXPECT_EQ(open().traits().mac, nic.permanent_mac);
    nic.refuses_reset = true;
    nic.permanent_mac = stranger;
    nic.fail();
    ASSERT_TRUE(eventually([&] { return !poll().up && nic.resets_tried > 0; }));
    std::array frames{pool.copy_of({})};
    EXPECT_EQ(port->transmit({}, frames), 0);
    port->set_multicast(std::array{all_nodes});

    nic.refuses_reset = false;
    ASSERT_TRUE(eventually([&] { return poll().up; }));
    EXPECT_EQ(poll().mac, stranger);
    EXPECT_TRUE(nic.passes(all_nodes));
    EXPECT_EQ(port->transmit({}, frames), 1);
    EXPECT_EQ(nic.calls_while_stopped, 0);
    EXPECT_THAT(warnings.str(), HasSubstr("cannot reset the device"));
}

/// ENA arms its watchdog on the lcore that starts the port, which after a reset is no lcore at all.
TEST_F(Nic, AWatchdogTimerRunsWhicheverThreadArmedIt) {
    rte_timer_subsystem_init();
    rte_timer watchdog{};
    rte_timer_init(&watchdog);
    const auto arm = [&] {
        const auto expire = [](rte_timer*, void* device) { static_cast<test::FakeNic*>(device)->fail(); };
        EXPECT_EQ(rte_timer_reset(&watchdog, 1, SINGLE, rte_lcore_id(), expire, &nic), 0);
    };
    const auto recovers = [&](unsigned resets) {
        const auto is_back = [&] { return poll().up && nic.resets_tried == resets; };
        return std::async(std::launch::async, [&] { return eventually(is_back); }).get();
    };
    open();
    arm();
    EXPECT_TRUE(recovers(1));
    std::thread{arm}.join();
    EXPECT_TRUE(recovers(2));
}

}  // namespace
}  // namespace sluice::port::ethdev_port_test
