#include <cmath>
#include <random>

#include "two_ports.hpp"

namespace sluice::test {
namespace {

using packet::Fate;

void take_samples(capture::SampleQueue& queue, std::vector<capture::Sample>& samples) {
    for (capture::Sample sample{}; queue.ring.pop({&sample, 1}) == 1;) samples.push_back(sample);
}

/// Frame `n` of a pattern that repeats every four: two are forwarded, a rule drops one, and one is malformed.
Frame patterned(std::uint32_t n) {
    packet::FlowKey key = nth_flow(n % 500);
    if (n % 4 == 2) key.dport_be = packet::swap16(23);
    Frame frame = numbered(key, n);
    if (n % 4 == 3) frame[packet::ethernet::size] = 0x44;
    return frame;
}

constexpr std::array pattern_fates{Fate::forward, Fate::forward, Fate::rule, Fate::bad_header_length};

TEST(Sampling, AtRateOneEveryPacketIsSampledOnceAsItArrivedWithItsFate) {
    constexpr std::uint32_t count = 4000;
    for (const char* more : {"", "nat: [{out: wan, snat: masquerade}]\n"}) {
        for (const std::size_t workers : {1, 2}) {
            RingRouter router{
                two_ports(std::string{more} + "rules: [{proto: udp, dport: 23, action: drop}]\n"
                                              "sflow: {collector: 127.0.0.1, rate: 1}"),
                {.workers = workers, .slow_path = workers - 1, .input = port::Input::endless_capture}};
            for (std::uint32_t n = 0; n < count; ++n) router.send(patterned(n));
            router.settle();
            std::vector<capture::Sample> samples;
            take_samples(*router.dataplane().snapshot()->sflow_samples, samples);
            ASSERT_EQ(samples.size(), count);
            std::vector<bool> seen(count);
            for (const capture::Sample& sample : samples) {
                const Frame frame{sample.bytes().begin(), sample.bytes().end()};
                const std::uint32_t n = number_of(frame);
                ASSERT_EQ(frame, patterned(n));
                ASSERT_FALSE(seen.at(n));
                seen[n] = true;
                ASSERT_EQ(sample.fate, pattern_fates[n % 4]);
                ASSERT_EQ(sample.in, packet::InterfaceId{0});
                ASSERT_EQ(sample.out == packet::InterfaceId{1}, sample.fate == Fate::forward);
            }
            expect_clean_stop(router);
        }
    }
}

// The limits are six standard deviations of the binomial distribution.
TEST(Sampling, EachQueueGetsItsOwnShareWhateverThePatternOfTheTraffic) {
    constexpr std::uint32_t count = 60'000;
    RingRouter router{two_ports("rules: [{proto: udp, dport: 23, action: drop}]"),
                      {.input = port::Input::endless_capture}};
    const std::array queues{std::make_shared<capture::SampleQueue>(8, false),
                            std::make_shared<capture::SampleQueue>(64, false)};
    for (const auto& queue : queues) router.dataplane().set_sampling(queue, true);
    for (std::uint32_t n = 0; n < count; ++n) router.send(patterned(n));
    router.settle();
    for (const auto& queue : queues) {
        std::vector<capture::Sample> samples;
        take_samples(*queue, samples);
        std::array<double, 4> by_phase{};
        for (const capture::Sample& sample : samples)
            ++by_phase[number_of({sample.bytes().begin(), sample.bytes().end()}) % 4];
        const double expected = count / 4.0 / queue->rate;
        for (const double got : by_phase) EXPECT_NEAR(got, expected, 6 * std::sqrt(expected));
        router.dataplane().set_sampling(queue, false);
    }
    for (std::uint32_t n = 0; n < 1000; ++n) router.send(patterned(n));
    router.settle();
    EXPECT_TRUE(queues[0]->ring.empty());
    expect_clean_stop(router);
}

TEST(Sampling, AQueueThatNobodyReadsCostsSamplesAndNoPacket) {
    constexpr std::uint32_t count = 2 * capture::SampleQueue::slots;
    RingRouter router{two_ports(), {.input = port::Input::endless_capture}};
    const auto fixed = std::make_shared<capture::SampleQueue>(1, false);
    const auto backing_off = std::make_shared<capture::SampleQueue>(1, true);
    for (const auto& queue : {fixed, backing_off}) router.dataplane().set_sampling(queue, true);
    for (std::uint32_t n = 0; n < count; ++n) router.send(numbered(nth_flow(1), n));
    EXPECT_EQ(router.settle().all[Fate::forward], count);
    EXPECT_EQ(fixed->lost, count - (capture::SampleQueue::slots - 1));
    EXPECT_LT(backing_off->lost, 200);
    expect_clean_stop(router);
}

TEST(VlanCounters, AgreeWithTheTagsOnTheWire) {
    const std::string vlans =
        "  - {name: a, parent: lan, vlan: 7, addresses: 198.18.7.1/24}\n"
        "  - {name: b, parent: wan, vlan: 7, addresses: 198.18.8.1/24}\n";
    RingRouter router{two_ports("", vlans), {.workers = 2, .input = port::Input::endless_capture}};
    config::Config config = two_ports("", vlans);
    config.neighbors.push_back(
        {{packet::InterfaceId{3}, packet::IpAddress::ipv4(0xc6120802)}, {{2, 0, 0, 0, 0, 8}}});
    router.reload(config);
    std::mt19937 random{1};
    counters::Traffic received;
    for (std::uint32_t n = 0; n < 5000; ++n) {
        packet::FlowKey key = nth_flow(random() % 100);
        if (random() % 2 == 0) key.set_dst(config.neighbors.back().at.address);
        Frame frame = numbered(key, n, {.length = static_cast<std::uint16_t>(90 + random() % 900)});
        if (random() % 10 == 0) frame[packet::ethernet::size] = 0x44;
        const auto tag = static_cast<std::uint8_t>(6 + random() % 3);
        if (tag != 6) frame.insert(frame.begin() + packet::ethernet::type, {0x81, 0, 0xe0, tag});
        if (tag == 7) received += {1, frame.size()};
        router.send(frame);
    }
    const counters::Totals totals = router.settle();
    counters::Traffic sent;
    for (const Frame& frame : router.output[1])
        if (frame[packet::ethernet::type] == 0x81) sent += {1, frame.size()};
    ASSERT_GT(sent.packets, 1000);
    const auto numbers = [](const counters::PortTotals& each) {
        return std::array<std::uint64_t, 4>{each.rx.packets, each.rx.bytes, each.tx.packets, each.tx.bytes};
    };
    EXPECT_EQ(numbers(totals.vlans.at(0)), numbers({.rx = received}));
    EXPECT_EQ(numbers(totals.vlans.at(1)), numbers({.tx = sent}));
    expect_clean_stop(router);
}

}  // namespace
}  // namespace sluice::test
