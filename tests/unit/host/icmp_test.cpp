#include <algorithm>
#include <numeric>
#include <random>

#include <gmock/gmock.h>

#include "fixture.hpp"
#include "samples.hpp"
#include "sluice/packet/checksum.hpp"
#include "sluice/trace/frame_builder.hpp"

namespace sluice::test {
namespace {

using namespace std::chrono_literals;
using host::Buffer;
using packet::Fate;
using packet::Protocol;
using testing::ElementsAre;
using testing::IsEmpty;
using testing::SizeIs;

Buffer frame_of(const char* src, const char* dst, Protocol protocol = Protocol::udp,
                std::size_t length = 100) {
    return trace::build_frame(packet::FlowKey::of(ip(src), ip(dst), protocol, 1, 2), {.length = length});
}

Buffer with_corrupt_end(Buffer frame) {
    frame.back() ^= 1;
    return frame;
}

host::Datagram datagram_in(const Buffer& frame) {
    return host::Datagram::parse({{}, frame}).value();
}

struct IcmpTest : testing::Test, HostFixture {
    void report(const Buffer& frame, Fate reason = Fate::ttl_expired) {
        icmp.report_drop({lan, frame}, {.reason = reason, .mtu = 1400}, now);
    }
    void input(const Buffer& frame) { icmp.input({lan, frame}, now); }

    std::vector<std::pair<int, int>> types_and_codes() {
        std::vector<std::pair<int, int>> kinds;
        for (const Buffer& frame : take_sent())
            kinds.emplace_back(datagram_in(frame).message()[0], datagram_in(frame).message()[1]);
        return kinds;
    }
    static std::vector<Buffer> long_ping(const char* src, const char* dst, std::uint32_t id = 9) {
        Buffer message(5000);
        std::iota(message.begin(), message.end(), 0);
        message[0] = ip(src).family == packet::Family::ipv4 ? 8 : 128;
        return host::icmp_frames({peer_mac, own_mac, ip(src), ip(dst), 64, 0, id}, message, 1300);
    }
};

TEST_F(IcmpTest, EchoesAsScapyWould) {
    input(sample::ping4);
    input(sample::ping6);
    input(with_corrupt_end(sample::ping6));
    EXPECT_THAT(sent, ElementsAre(sample::own_pong4, sample::own_pong6));
    EXPECT_EQ(stack.counts().invalid, 1);
}

TEST_F(IcmpTest, ReportsAsScapyWould) {
    report(sample::last_hop4);
    report(sample::last_hop6, Fate::too_big);
    EXPECT_THAT(sent, ElementsAre(sample::own_time_exceeded4, sample::own_too_big6));
}

TEST_F(IcmpTest, NamesEachProblem) {
    using Kinds = std::vector<std::pair<int, int>>;
    const auto provoke = [&](const char* peer, const char* own, const char* far) {
        for (const Fate reason :
             {Fate::ttl_expired, Fate::no_route, Fate::no_neighbor, Fate::too_big, Fate::rule})
            report(frame_of(peer, far), reason);
        input(frame_of(peer, own));
        input(frame_of(peer, own, Protocol{253}));
        input(with_corrupt_end(frame_of(peer, own)));
        return types_and_codes();
    };
    EXPECT_EQ(provoke("198.18.0.2", "198.18.0.1", "192.0.2.1"),
              (Kinds{{11, 0}, {3, 0}, {3, 1}, {3, 4}, {3, 3}, {3, 2}}));
    EXPECT_EQ(provoke("2001:db8::2", "2001:db8::1", "3fff::1"),
              (Kinds{{3, 0}, {1, 0}, {1, 3}, {2, 0}, {1, 4}, {4, 1}}));
}

TEST_F(IcmpTest, QuotesAsMuchAsFitsFromTheNearestAddress) {
    report(frame_of("10.0.0.2", "192.0.2.1", Protocol::udp, 1500));
    icmp.report_drop({bare, frame_of("3fff::2", "3fff::1", Protocol::udp, 1500)}, {Fate::no_route}, now);
    ASSERT_THAT(sent, ElementsAre(SizeIs(14 + 576), SizeIs(14 + 1280)));
    EXPECT_EQ(datagram_in(sent[0]).key().src(), ip("10.0.0.1"));
    EXPECT_EQ(datagram_in(sent[1]).key().src(), ip("2001:db8::1"));
}

TEST_F(IcmpTest, NeverSendsFromAnAnycastAddress) {
    const auto source_of_reply = [&](packet::InterfaceId in, const char* src, const char* dst) {
        icmp.input(
            {in, host::icmp_frames({peer_mac, own_mac, ip(src), ip(dst)}, Buffer(8, 128), 1500).front()},
            now);
        icmp.input({in, frame_of(src, dst)}, now);
        const std::vector<Buffer> replies = take_sent();
        EXPECT_EQ(datagram_in(replies.at(0)).key().src(), datagram_in(replies.at(1)).key().src());
        return to_string(datagram_in(replies.at(0)).key().src());
    };
    EXPECT_EQ(source_of_reply(lan, "2001:db8::2", "2001:db8::"), "2001:db8::1");
    EXPECT_EQ(source_of_reply(bare, "3fff::2", "2001:db8::"), "2001:db8::1");
    EXPECT_EQ(source_of_reply(bare, "fe80::2", "fe80::"), "fe80::ff:fe00:1");

    links[1].addresses = {*packet::Prefix::parse("2001:db8::/128")};
    configure();
    EXPECT_EQ(source_of_reply(lan, "2001:db8::2", "2001:db8::"), "2001:db8::") << "configured, it is unicast";
}

TEST_F(IcmpTest, KeepsSilentWhereTheRfcsSaySo) {
    for (const char* src :
         {"0.0.0.0", "127.0.0.1", "224.0.0.1", "255.255.255.255", "10.0.0.255", "198.18.0.1"})
        report(frame_of(src, "192.0.2.1"));
    for (const char* dst : {"224.0.0.1", "255.255.255.255", "10.0.0.255"})
        report(frame_of("198.18.0.2", dst));
    for (const char* src : {"::", "ff02::1"}) report(frame_of(src, "3fff::1"));
    report(frame_of("2001:db8::2", "ff0e::1"));

    Buffer to_everyone = sample::last_hop4;
    to_everyone[0] = 0xff;
    report(to_everyone);
    report(long_ping("198.18.0.2", "192.0.2.1").back());
    for (const auto& [src, dst, type] : {std::tuple{"198.18.0.2", "192.0.2.1", 3},
                                         {"198.18.0.2", "192.0.2.1", 11},
                                         {"2001:db8::2", "3fff::1", 1},
                                         {"2001:db8::2", "3fff::1", 137}}) {
        report(host::icmp_frames({peer_mac, own_mac, ip(src), ip(dst)}, Buffer(40, type), 1500).front());
    }
    EXPECT_THAT(sent, IsEmpty());
    report(long_ping("198.18.0.2", "192.0.2.1").front());
    EXPECT_THAT(sent, SizeIs(1));
}

TEST_F(IcmpTest, OnePeersFloodSilencesNeitherOthersNorPathMtuDiscovery) {
    for (int i = 0; i < 1000; ++i) report(sample::last_hop4);
    EXPECT_EQ(take_sent().size(), host::Icmp::errors_to_each.burst);
    EXPECT_EQ(stack.counts().rate_limited, 1000 - host::Icmp::errors_to_each.burst);
    report(sample::last_hop4, Fate::too_big);
    report(sample::last_hop6);
    EXPECT_THAT(take_sent(), SizeIs(2));
    now += 1s;
    for (int i = 0; i < 1000; ++i) report(sample::last_hop4);
    EXPECT_EQ(take_sent().size(), host::Icmp::errors_to_each.per_second);

    now += 1s;
    for (std::uint32_t i = 0; i < 1000; ++i)
        report(frame_of(to_string(packet::IpAddress::ipv4(0x0b00'0000 + i)).c_str(), "192.0.2.1"));
    EXPECT_EQ(take_sent().size(), host::Icmp::errors_to_all.burst);
}

TEST_F(IcmpTest, ReassemblesALongPingInAnyOrder) {
    std::mt19937 random{1};
    for (int round = 0; round < 20; ++round) {
        auto fragments =
            round % 2 == 0 ? long_ping("198.18.0.2", "198.18.0.1") : long_ping("2001:db8::2", "2001:db8::1");
        const std::vector<Buffer> in_order = fragments;
        std::ranges::shuffle(fragments, random);
        input(fragments.front());  // It comes twice.
        for (const Buffer& part : fragments) input(part);
        const std::vector<Buffer> reply = take_sent();
        ASSERT_EQ(reply.size(), fragments.size());
        for (std::size_t i = 1; i < reply.size(); ++i)
            EXPECT_TRUE(
                std::ranges::equal(datagram_in(reply[i]).message(), datagram_in(in_order[i]).message()));
    }
}

TEST_F(IcmpTest, DropsFragmentsThatOverlapComeLateOrAreCrowdedOut) {
    const std::vector<Buffer> fragments = long_ping("198.18.0.2", "198.18.0.1");
    Buffer overlapping = fragments[1];
    --overlapping[21];
    packet::set_ipv4_checksum(&overlapping[14]);
    const std::vector<std::function<void()>> faults{
        [&] { input(overlapping); },
        [&] { now += host::Reassembler::timeout + 1s; },
        [&] {
            now += 1ms;
            for (std::uint32_t id = 0; id < host::Reassembler::max_packets; ++id)
                input(long_ping("198.18.0.3", "198.18.0.1", id).front());
        },
    };
    for (const auto& fault : faults) {
        now += 1min;
        input(fragments.front());
        fault();
        for (const Buffer& part : std::span{fragments}.subspan(1)) input(part);
        EXPECT_THAT(sent, IsEmpty());
    }
}

TEST_F(IcmpTest, SendsOnlyValidFramesWhateverItReceives) {
    std::vector<Buffer> seeds = long_ping("2001:db8::2", "2001:db8::1");
    seeds.insert(seeds.end(), {sample::arp_request, sample::ndp_solicitation, sample::ndp_advertisement,
                               sample::ping4, sample::last_hop4, sample::last_hop6, sample::mld2_query});
    std::mt19937 random{2};
    for (int round = 0; round < 50'000; ++round) {
        Buffer frame = seeds[random() % seeds.size()];
        for (auto changes = random() % 3; changes > 0; --changes)
            frame[random() % std::min<std::size_t>(frame.size(), 90)] = random();
        if (random() % 4 == 0)
            frame = Buffer(frame.begin(), frame.begin() + 14 + random() % (frame.size() - 14));
        now += 10ms;
        stack.input_discovery({lan, frame}, now);
        input(frame);
        report(frame);
        for (const Buffer& reply : take_sent()) {
            const host::ReceivedFrame looped{lan, reply};
            ASSERT_LE(reply.size(), 1514);
            ASSERT_TRUE(looped.type() == packet::EtherType::arp || host::Datagram::parse(looped));
        }
    }
    EXPECT_GT(stack.counts().sent, 10'000);
}

}  // namespace
}  // namespace sluice::test
