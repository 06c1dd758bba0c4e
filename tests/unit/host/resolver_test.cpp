#include <gmock/gmock.h>

#include "bench.hpp"
#include "samples.hpp"

namespace sluice::test {
namespace {

using namespace std::chrono_literals;
using host::Buffer;
using host::NeighborState;
using host::NeighborTable;
using testing::ElementsAre;
using testing::IsEmpty;
using testing::SizeIs;

constexpr packet::MacAddress other_mac{{2, 0, 0, 0, 0, 0xbb}};

struct Resolving : testing::Test, HostBench {
    void hear(const Buffer& frame) { resolver.hear({lan, frame}, now); }
    void resolve(const packet::IpAddress& address) { resolver.resolve({lan, address}, now); }
    void hear_answer(const packet::IpAddress& address, packet::MacAddress mac = peer_mac) {
        hear(host::answer_frame(mac, {address, *identity.source_for({lan, address})}, own_mac));
    }
    std::optional<host::NeighborReport> entry(const packet::IpAddress& address) const {
        for (const auto& each : resolver.report(now)) {
            if (each.at.address == address) return each;
        }
        return std::nullopt;
    }
};

/// Changes one byte of an ICMPv6 frame, and mends the checksum.
Buffer with_byte(Buffer frame, std::size_t at, std::uint8_t value) {
    frame[at] = value;
    const auto address = [&](int from) {
        return packet::IpAddress::from_bytes(packet::Family::ipv6, &frame[from]);
    };
    packet::store_be16(&frame[56], 0);
    packet::store_be16(&frame[56],
                       host::icmp_checksum(address(22), address(38), packet::Bytes{frame}.subspan(54)));
    return frame;
}

TEST_F(Resolving, AnswersAndLearnsTheAsker) {
    for (const Buffer& frame : {sample::arp_question, sample::ndp_question, sample::ndp_duplicate_check})
        hear(frame);
    EXPECT_THAT(sent,
                ElementsAre(sample::own_arp_answer, sample::own_ndp_answer, sample::own_ndp_announcement));
    EXPECT_THAT(resolver.report(now), SizeIs(2));
    EXPECT_EQ(entry(ip("198.18.0.2"))->mac, peer_mac);
    EXPECT_EQ(entry(ip("2001:db8::2"))->state, NeighborState::stale);
}

TEST_F(Resolving, AnswersOnlyForTheInterfacesOwnAddresses) {
    resolver.hear({bare, sample::arp_question}, now);
    hear(host::solicitation_frame(peer_mac, ip("198.18.0.2"), ip("198.18.0.3"), {}));
    hear(sample::ndp_answer);
    EXPECT_THAT(sent, IsEmpty());
    EXPECT_THAT(resolver.report(now), IsEmpty());
    resolver.hear({bare, host::solicitation_frame(peer_mac, ip("fe80::9"), ip("fe80::ff:fe00:1"), {})}, now);
    EXPECT_THAT(sent, SizeIs(1));
}

TEST_F(Resolving, AsksOnceForManyPackets) {
    for (int packet = 0; packet < 10; ++packet) {
        resolve(ip("198.18.0.2"));
        resolve(ip("2001:db8::2"));
    }
    EXPECT_THAT(sent, ElementsAre(sample::own_arp_question, sample::own_ndp_question));
    hear(sample::arp_answer);
    hear(sample::ndp_answer);
    for (const auto& each : resolver.report(now)) EXPECT_EQ(each.state, NeighborState::reachable);
    EXPECT_TRUE(resolver.table().take_change());
    hear(sample::arp_answer);
    EXPECT_FALSE(resolver.table().take_change());
}

TEST_F(Resolving, RefusesWhatRfc4861CallsInvalid) {
    Buffer bad_checksum = sample::ndp_question;
    bad_checksum[57] ^= 1;
    const std::vector<Buffer> frames{
        bad_checksum,
        with_byte(sample::ndp_question, 21, 254),           // Hop limit.
        with_byte(sample::ndp_question, 55, 1),             // Code.
        with_byte(sample::ndp_question, 62, 0xff),          // A group as the target.
        with_byte(sample::ndp_question, 79, 0),             // An option of no length.
        with_byte(sample::ndp_question, 79, 2),             // One past the end.
        with_byte(sample::ndp_question, 80, 1),             // A group's MAC.
        with_byte(sample::ndp_duplicate_check, 50, 0),      // No source, and not to the solicited-node group.
        with_byte(sample::own_ndp_announcement, 58, 0x60),  // Solicited, but to a group.
    };
    for (Buffer frame : frames) {
        packet::store(&frame[6], peer_mac);
        hear(frame);
    }
    EXPECT_EQ(outlet.counts.invalid, frames.size());
    EXPECT_THAT(sent, IsEmpty());
}

TEST_F(Resolving, RefusesMalformedArp) {
    for (const int at : {15, 16, 18, 19, 22}) {  // Both types, both lengths, and the sender's group bit.
        Buffer frame = sample::arp_question;
        frame[at] ^= 1;
        hear(frame);
    }
    hear({sample::arp_question.begin(), sample::arp_question.begin() + 41});
    for (const char* sender : {"224.0.0.1", "198.18.255.255", "127.0.0.1", "10.0.0.1"})
        hear(host::solicitation_frame(peer_mac, ip(sender), ip("198.18.0.1"), {}));
    EXPECT_EQ(outlet.counts.invalid, 10);
    EXPECT_THAT(sent, IsEmpty());
}

TEST_F(Resolving, ANewMacNeedsTheOverrideFlag) {
    const auto peer = ip("2001:db8::2");
    resolve(peer);
    hear_answer(peer);
    hear(with_byte(host::announcement_frame(other_mac, peer), 58, 0));
    EXPECT_EQ(entry(peer)->mac, peer_mac);
    EXPECT_EQ(entry(peer)->state, NeighborState::stale);
    resolver.table().take_change();
    hear(host::announcement_frame(other_mac, peer));
    EXPECT_EQ(entry(peer)->mac, other_mac);
    EXPECT_TRUE(resolver.table().take_change());
}

TEST_F(Resolving, AgesProbesAndGivesUp) {
    const auto peer = ip("198.18.0.2");
    resolve(peer);
    hear_answer(peer);
    pass(NeighborTable::reachable_time);
    EXPECT_EQ(entry(peer)->state, NeighborState::stale);
    sent.clear();

    resolve(peer);
    pass(2900ms);
    EXPECT_EQ(entry(peer)->mac, peer_mac);
    ASSERT_THAT(sent, ElementsAre(testing::_, sample::own_arp_question, sample::own_arp_question));
    EXPECT_EQ(packet::load<packet::MacAddress>(sent[0].data()), peer_mac);
    resolver.table().take_change();
    pass(100ms);
    EXPECT_EQ(entry(peer)->state, NeighborState::failed);
    EXPECT_TRUE(resolver.table().take_change());

    resolve(peer);
    EXPECT_THAT(sent, SizeIs(4)) << "a host that comes back is not kept waiting";
    hear_answer(peer, other_mac);
    EXPECT_EQ(entry(peer)->mac, other_mac);
    pass(NeighborTable::reachable_time + NeighborTable::stale_time);
    EXPECT_FALSE(entry(peer));
}

TEST_F(Resolving, AStaticNeighborIsNeitherAskedNorOverruled) {
    hear(sample::arp_question);
    const config::Neighbor fixed{{lan, ip("198.18.0.2")}, other_mac};
    resolver.configure({&fixed, 1}, {&fixed.at, 1});
    hear(sample::arp_question);
    pass(1s);
    EXPECT_THAT(sent, ElementsAre(sample::own_arp_answer, sample::own_arp_answer));
    EXPECT_THAT(resolver.report(now),
                ElementsAre(testing::FieldsAre(fixed.at, other_mac, NeighborState::fixed, 0ms)));
}

packet::IpAddress numbered(std::uint32_t number) {
    return packet::IpAddress::ipv4(0xc612'0100 + number);
}

TEST_F(Resolving, AnnouncesTwiceAndAsksForABoundedNumberOfGateways) {
    resolver.greet(lan, now);
    pass(5s);
    EXPECT_EQ(std::ranges::count(sent, sample::own_ndp_announcement), 2);
    EXPECT_THAT(take_sent(), SizeIs(6));
    std::vector<config::OnLink> gateways(10'000);
    for (std::uint32_t i = 0; i < gateways.size(); ++i) gateways[i] = {lan, numbered(i)};
    resolver.configure({}, gateways);
    pass(100ms);
    EXPECT_THAT(sent, SizeIs(host::Resolver::most_gateways));
}

TEST_F(Resolving, DeadNextHopsDoNotDelayALiveOne) {
    for (std::uint32_t second = 0; second < 8; ++second) {
        for (std::uint32_t i = 0; i < 10'000; ++i) resolve(numbered(i));
        sent.clear();
        const auto live = numbered(20'000 + second);
        resolve(live);
        ASSERT_THAT(sent, SizeIs(1));
        hear_answer(live);
        pass(1s);
        EXPECT_LE(sent.size(), 1 + NeighborTable::retry_rate.per_second);
    }
    EXPECT_THAT(resolver.table().known(now), SizeIs(8));
}

TEST_F(Resolving, FloodsStayWithinBoundsAndLeaveRoomForWhatIsNeeded) {
    for (std::uint32_t i = 0; i < 40'000; ++i) {
        now += 500us;
        resolve(packet::IpAddress::ipv4(0x0b00'0000 + i));
        hear(host::solicitation_frame(peer_mac, numbered(i), ip("198.18.0.1"), {}));
    }
    EXPECT_EQ(resolver.table().unanswered(now).size(), NeighborTable::capacity);
    EXPECT_EQ(resolver.table().known(now).size(), NeighborTable::capacity / 2);
    resolve(ip("10.0.0.2"));
    hear_answer(ip("10.0.0.2"));
    EXPECT_EQ(entry(ip("10.0.0.2"))->state, NeighborState::reachable);
}

}  // namespace
}  // namespace sluice::test
