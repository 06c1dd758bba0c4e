// The host thread and a running dataplane, over a port whose link the test changes.

#include "sluice/runtime/host_thread.hpp"

#include <algorithm>
#include <atomic>
#include <deque>
#include <future>
#include <mutex>
#include <sstream>
#include <thread>

#include <gmock/gmock.h>
#include <spdlog/sinks/ostream_sink.h>
#include <spdlog/spdlog.h>

#include "fixture.hpp"
#include "samples.hpp"
#include "sluice/config/loader.hpp"
#include "sluice/runtime/devices.hpp"
#include "sluice/trace/frame_builder.hpp"
#include "support/eal.hpp"

namespace sluice::test {
namespace {

using host::Buffer;
using packet::MacAddress;
using testing::UnorderedElementsAre;

class FakePort : public port::Port {
public:
    struct State {
        port::LinkState link{.mac = HostFixture::own_mac};
        unsigned polls = 0;
        std::vector<std::string> multicast;
        std::deque<rte_mbuf*> to_router;
        std::vector<Buffer> from_router;
    };

    /// While this is set, the worker does not return from receive().
    std::atomic<bool> stalls = false;
    std::atomic<bool> has_stalled = false;

    FakePort() { traits_.mac = HostFixture::own_mac; }

    /// Calls `use` on the state, under its lock.
    auto with(const auto& use) {
        const std::lock_guard lock{mutex_};
        return use(state_);
    }

    std::size_t receive(port::QueueId /*queue*/, std::span<rte_mbuf*> frames) override {
        for (; stalls; std::this_thread::sleep_for(std::chrono::milliseconds{1})) has_stalled = true;
        const std::lock_guard lock{mutex_};
        if (state_.to_router.empty()) return 0;
        frames[0] = state_.to_router.front();
        state_.to_router.pop_front();
        return 1;
    }
    std::size_t transmit(port::QueueId /*queue*/, std::span<rte_mbuf*> frames) override {
        const std::lock_guard lock{mutex_};
        for (rte_mbuf* frame : frames) {
            eal::copy_out(frame, state_.from_router.emplace_back());
            rte_pktmbuf_free(frame);
        }
        return frames.size();
    }
    port::LinkState poll_link(const port::GracePeriod& /*wait_for_workers*/) override {
        const std::lock_guard lock{mutex_};
        ++state_.polls;
        return state_.link;
    }
    void set_multicast(std::span<const MacAddress> groups) override {
        const std::lock_guard lock{mutex_};
        state_.multicast.clear();
        for (const MacAddress& group : groups) state_.multicast.push_back(to_string(group));
    }
    [[nodiscard]] bool link_up() const override { return true; }
    [[nodiscard]] port::DeviceLosses losses() const override { return {}; }

private:
    std::mutex mutex_;
    State state_;
};

struct HostThreadTest : testing::Test {
    static constexpr MacAddress new_mac{{2, 0, 0, 0, 0, 0x77}};

    const config::Config config = config::parse_config(R"(
interfaces:
  - {name: lan, device: net_null0, addresses: [198.18.0.1/24, "2001:db8::1/64"]}
  - {name: guests, parent: lan, vlan: 20, addresses: ["2001:db8:20::20/64"], mtu: 1400}
)");
    const std::shared_ptr<spdlog::logger> usual_logger = spdlog::default_logger();
    std::ostringstream log;
    port::PortSet ports;
    FakePort* port = nullptr;
    std::optional<runtime::Dataplane> dataplane;
    std::optional<runtime::HostThread> thread;

    void SetUp() override {
        const auto tables = classify::Tables::build(config, eal().table_heap());
        const eal::CpuPlan cpus{.workers = {eal::allowed_cpus().front()}};
        ports.pools.push_back(std::make_unique<eal::MbufPool>(runtime::mbufs_held_by_router(config, cpus),
                                                              2048, eal().packet_heap()));
        port = static_cast<FakePort*>(ports.ports.emplace_back(std::make_unique<FakePort>()).get());
        dataplane.emplace(config, tables, ports, cpus);
        dataplane->start();
        spdlog::set_default_logger(
            std::make_shared<spdlog::logger>("test", std::make_shared<spdlog::sinks::ostream_sink_mt>(log)));
        spdlog::default_logger()->set_pattern("%v");
        thread.emplace(*dataplane, *ports.pools.front());
    }

    void TearDown() override {
        thread.reset();
        spdlog::set_default_logger(usual_logger);
        dataplane->stop();
        EXPECT_EQ(ports.pools.front()->in_use(), 0);
    }

    static void wait_until(const auto& condition) {
        for (int tries = 0; !condition(); ++tries) {
            ASSERT_LT(tries, 30'000) << "timed out";
            std::this_thread::sleep_for(std::chrono::milliseconds{1});
        }
    }

    /// Returns once the host thread has acted on the change.
    void set_link(const port::LinkState& link) {
        const unsigned before = port->with([&](FakePort::State& state) {
            state.link = link;
            return state.polls;
        });
        wait_until(
            [&] { return port->with([](FakePort::State& state) { return state.polls; }) >= before + 2; });
    }

    void send(const Buffer& frame) {
        port->with(
            [&](FakePort::State& state) { state.to_router.push_back(ports.pools.front()->copy_of(frame)); });
    }

    /// The first untagged ICMPv6 message of that type that the router sends.
    Buffer take_icmpv6(std::uint8_t type) {
        Buffer found;
        wait_until([&] {
            for (const Buffer& frame :
                 port->with([](FakePort::State& state) { return std::exchange(state.from_router, {}); })) {
                const auto datagram = host::Datagram::parse({{}, frame});
                if (datagram && datagram->message()[0] == type) found = frame;
            }
            return !found.empty();
        });
        return found;
    }

    std::vector<std::string> multicast() {
        return port->with([](FakePort::State& state) { return state.multicast; });
    }
};

TEST_F(HostThreadTest, ThePortsMulticastListCoversItsVlansAndFollowsItsMac) {
    EXPECT_THAT(multicast(),
                UnorderedElementsAre("33:33:00:00:00:01", "33:33:00:00:00:02", "33:33:ff:00:00:00",
                                     "33:33:ff:00:00:01", "33:33:ff:00:00:20"));
    set_link({.mac = new_mac});
    EXPECT_THAT(multicast(), testing::Contains("33:33:ff:00:00:77"));
}

TEST_F(HostThreadTest, EachChangeIsLoggedOnce) {
    set_link({.mac = HostFixture::own_mac, .mtu = 1450});
    set_link({.up = false, .mac = HostFixture::own_mac, .mtu = 1450});
    set_link({.mac = new_mac, .mtu = 1450, .attachments = 1});
    thread.reset();
    EXPECT_EQ(log.str(),
              "interface lan: MTU changed from 1500 to 1450\n"
              "interface lan: link down\n"
              "interface guests: link down\n"
              "interface lan: link up\n"
              "interface lan: MAC changed from 02:00:00:00:00:01 to 02:00:00:00:00:77\n"
              "interface guests: link up\n"
              "interface guests: MAC changed from 02:00:00:00:00:01 to 02:00:00:00:00:77\n");
}

TEST_F(HostThreadTest, NeighborsGoWithTheDevice) {
    send(sample::arp_request);
    wait_until([&] { return thread->neighbors().size() == 1; });
    set_link({.mac = HostFixture::own_mac, .attachments = 1});
    EXPECT_THAT(thread->neighbors(), testing::IsEmpty());
}

TEST_F(HostThreadTest, TooBigReportsTheDevicesMtu) {
    set_link({.mac = HostFixture::own_mac, .mtu = 1300});
    send(trace::build_frame(
        packet::FlowKey::of(ip("2001:db8::2"), ip("2001:db8:20::2"), packet::Protocol::udp, 1, 2),
        {.length = 1400}));
    const Buffer error = take_icmpv6(2);
    EXPECT_EQ(packet::load_be32(&error.at(54 + host::icmp::word)), 1300);
}

TEST_F(HostThreadTest, BothLinkLocalAddressesAnswerAfterAMacChange) {
    set_link({.mac = new_mac});
    for (const char* own : {"fe80::ff:fe00:77", "fe80::ff:fe00:1"}) {
        send(host::icmp_frames({HostFixture::peer_mac, new_mac, ip("fe80::2"), ip(own)}, Buffer(8, 128), 1500)
                 .front());
        const Buffer reply = take_icmpv6(129);
        ASSERT_FALSE(reply.empty());
        const host::ReceivedFrame received{{}, reply};
        EXPECT_EQ(received.src_mac(), new_mac);
        EXPECT_EQ(host::Datagram::parse(received)->key().src(), ip(own));
    }
}

// A reload waits for every worker, so a stalled worker makes it last for as long as the test needs.
TEST_F(HostThreadTest, NeitherFramesNorSnapshotsWaitForAReload) {
    // The host thread's first publications must be over, or it would itself be waiting for the worker.
    set_link({.mac = HostFixture::own_mac});
    const auto before = dataplane->snapshot();
    port->stalls = true;
    wait_until([&] { return port->has_stalled.load(); });
    const std::jthread reload{[&] { dataplane->reconfigure(config, before->tables); }};
    // The host thread keeps the publisher busy only for moments, and the reload for good.
    unsigned busy_polls = 0;
    wait_until([&] { return (busy_polls = dataplane->poll_links() ? 0 : busy_polls + 1) >= 50; });

    // The tap thread asks for the snapshot before each burst from Linux.
    auto during = std::async(std::launch::async, [&] { return dataplane->snapshot()->generation; });
    EXPECT_EQ(during.wait_for(std::chrono::seconds{30}), std::future_status::ready);

    // The host thread now has a neighbour and a new MTU to publish, and must still answer each request.
    set_link({.mac = HostFixture::own_mac, .mtu = 1450});
    for (std::uint64_t round = 0; round < 3 && !HasFailure(); ++round) {
        const std::uint64_t sent = thread->counts().sent;
        EXPECT_TRUE(dataplane->punt_queues().post({.frame = ports.pools.front()->copy_of(sample::arp_request),
                                                   .payload_offset = packet::ethernet::size,
                                                   .kind = port::PuntRequest::Kind::discovery}));
        wait_until([&] { return thread->counts().sent > sent; });
    }
    port->stalls = false;
    EXPECT_EQ(during.get(), before->generation);

    wait_until([&] {
        const auto after = dataplane->snapshot();
        return after->generation != before->generation && (*after->links)[{}].mtu == 1450;
    });
}

}  // namespace
}  // namespace sluice::test
