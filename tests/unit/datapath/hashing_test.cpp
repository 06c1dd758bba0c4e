#include <random>

#include "sluice/arch/crc32c.hpp"
#include "two_ports.hpp"

namespace sluice::test {
namespace {

using packet::Fate;

/// A flow to `dport` with the same CRC32C as `like`. A CRC can be run backwards, which gives the destination
/// that cancels the other changes.
packet::FlowKey colliding_with(const packet::FlowKey& like, std::uint16_t dport, std::uint32_t source) {
    packet::FlowKey key = like;
    key.src_head = __builtin_bswap32(source);
    key.dport_be = packet::swap16(dport);
    const auto after_addresses = [](const packet::FlowKey& of) {
        return arch::crc32c_update(arch::crc32c_update(~0U, of.src_head), of.dst_head);
    };
    const auto ports = [](const packet::FlowKey& of) { return packet::load<std::uint32_t>(&of.sport_be); };
    std::uint32_t wanted = after_addresses(like) ^ ports(like) ^ ports(key);
    for (int bit = 0; bit < 32; ++bit)
        wanted = wanted >> 31 != 0 ? (wanted ^ 0x82f63b78) << 1 | 1 : wanted << 1;
    key.dst_head = wanted ^ arch::crc32c_update(~0U, key.src_head);
    return key;
}

const packet::FlowKey web = flow("10.0.0.1", "192.0.2.1", packet::Protocol::tcp, 40000, 80);
const std::string no_telnet = "rules: [{name: no-telnet, proto: tcp, dport: 23, action: drop}]\n";

/// The first such flow whose destination can be forwarded to.
packet::FlowKey colliding_telnet() {
    for (std::uint32_t source = 0x0a000002;; ++source) {
        const packet::FlowKey key = colliding_with(web, 23, source);
        if (key.dst().bytes[0] > 0 && key.dst().bytes[0] < 127) return key;
    }
}

/// Sends one packet alone, and says whether it was forwarded.
bool passes(RingRouter& router, const packet::FlowKey& key, std::uint8_t flags = packet::tcp_ack) {
    const std::size_t before = router.output[1].size();
    router.send(trace::build_frame(key, {.tcp_flags = flags}));
    router.settle();
    return router.output[1].size() > before;
}

void send_with_rss(RingRouter& router, const packet::FlowKey& key, std::uint32_t hash, bool flagged = true) {
    rte_mbuf* frame = router.mbuf(trace::build_frame(key));
    frame->hash.rss = hash;
    if (flagged) frame->ol_flags |= RTE_MBUF_F_RX_RSS_HASH;
    router.send(frame);
}

}  // namespace

TEST(Hashing, CollidingFlowsGetTheirOwnVerdictsWhenVerified) {
    const packet::FlowKey telnet = colliding_telnet();
    ASSERT_EQ(packet::crc32c(telnet), packet::crc32c(web));
    RingRouter router{two_ports(no_telnet)};
    for (int round = 0; round < 3; ++round) {
        EXPECT_TRUE(passes(router, web));
        EXPECT_FALSE(passes(router, telnet));
    }
    EXPECT_EQ(router.settle().all.hits, 4) << "both flows, the dropped one too, should be cached";
}

TEST(Hashing, DigestAloneHitsFalselyButNeverForASyn) {
    RingRouter router{two_ports(no_telnet + "cache: {verify: false}")};
    EXPECT_TRUE(passes(router, web));
    EXPECT_TRUE(passes(router, colliding_telnet())) << "this is the false hit";
    EXPECT_FALSE(passes(router, colliding_telnet(), packet::tcp_syn));
}

TEST(Hashing, ASynIsNotOvertakenWithDigestAlone) {
    Gate gate;
    RingRouter router{two_ports("cache: {verify: false}"), {.slow_path = 1, .slow_path_gate = gate.keeper()}};
    EXPECT_TRUE(passes(router, web));
    gate.shut();
    router.send(numbered(web, 1, {.length = 90, .tcp_flags = packet::tcp_syn}));
    router.send(numbered(web, 2));
    router.settle(2);
    gate.open();
    router.settle();
    ASSERT_EQ(router.output[1].size(), 3);
    EXPECT_EQ(number_of(router.output[1][1]), 1);
}

TEST(Hashing, FlowsThatShareOneHashLeaveOthersCached) {
    RingRouter router{two_ports(no_telnet)};
    for (std::uint32_t n = 0; n < 100; ++n) router.send(trace::build_frame(nth_flow(n)));
    router.settle();
    std::uint64_t telnet = 0;
    for (std::uint32_t n = 0; n < 5000; ++n) {
        const packet::FlowKey key = colliding_with(web, n % 2 == 0 ? 23 : 80, 0x0b000000 + n);
        if (key.dst().bytes[0] == 0 || key.dst().bytes[0] >= 127) continue;
        telnet += key.dport() == 23 ? 1 : 0;
        router.send(trace::build_frame(key));
    }
    const counters::Totals flooded = router.settle();
    EXPECT_EQ(flooded.all[Fate::rule], telnet);
    for (std::uint32_t n = 0; n < 100; ++n) router.send(trace::build_frame(nth_flow(n)));
    EXPECT_GE(router.settle().all.hits - flooded.all.hits, 95);
    expect_clean_stop(router);
}

// A flow whose packets come with two different hashes is cached twice, which shows whose hash was used.
TEST(Hashing, RssHashIsUsedOnlyWithItsFlagAndWithVerification) {
    const auto uses_nic_hash = [](const std::string& cache, bool flagged) {
        RingRouter router{two_ports("cache: {" + cache + "}")};
        send_with_rss(router, nth_flow(1), 0x12345678, flagged);
        router.settle();
        send_with_rss(router, nth_flow(1), 0x9abcdef0, flagged);
        return router.settle().all.hits == 0;
    };
    EXPECT_TRUE(uses_nic_hash("hash: auto", true));
    EXPECT_TRUE(uses_nic_hash("hash: rss", true));
    EXPECT_FALSE(uses_nic_hash("hash: auto", false));
    EXPECT_FALSE(uses_nic_hash("hash: crc32c", true));
    EXPECT_FALSE(uses_nic_hash("hash: auto, verify: false", true));
    EXPECT_FALSE(uses_nic_hash("hash: rss, verify: false", true));
}

TEST(Hashing, DigestCoversTheWholeKey) {
    using packet::Protocol;
    const auto frame = [](Protocol protocol, std::uint16_t dport = 53) {
        return trace::build_frame(flow("198.18.0.2", "192.0.2.1", protocol, 4000, dport),
                                  {.tcp_flags = packet::tcp_ack});
    };
    Frame tagged = frame(Protocol::udp);
    tagged.insert(tagged.begin() + 12, {0x81, 0, 0, 7});
    // The first of each pair is forwarded and the second dropped. Some NIC gives both the same hash.
    const std::vector<std::pair<Frame, Frame>> pairs{{frame(Protocol::udp), frame(Protocol::tcp)},
                                                     {frame(Protocol::icmp), frame(Protocol{47})},
                                                     {frame(Protocol::udp), tagged},
                                                     {frame(Protocol::sctp), frame(Protocol::sctp, 54)}};
    const std::string rules =
        "rules: [{proto: [tcp, gre], action: drop}, {in: guests, action: drop}, "
        "{dport: 54, action: drop}]\n";
    for (const std::string hash : {"auto", "rss", "crc32c", "xor"}) {
        for (const std::uint64_t nic_flags : {0ULL, RTE_MBUF_F_RX_RSS_HASH}) {
            RingRouter router{two_ports(rules + "cache: {verify: false, hash: " + hash + "}",
                                        "  - {name: guests, parent: lan, vlan: 7}")};
            for (const auto& [allowed, denied] : pairs) {
                for (const Frame* bytes : {&allowed, &denied}) {
                    rte_mbuf* mbuf = router.mbuf(*bytes);
                    mbuf->hash.rss = 0x12345678;
                    mbuf->ol_flags |= nic_flags;
                    router.send(mbuf);
                    router.settle();
                }
            }
            EXPECT_EQ(router.settle().all[Fate::rule], pairs.size()) << hash;
            EXPECT_EQ(router.output[1].size(), pairs.size()) << hash;
        }
    }
}

// 1024 flows in 512 sets of 4, placed at random, leave 87% in sets that they don't overfill.
TEST(Hashing, SetsFillEvenlyThoughTheRssHashsLowBitsAreConstant) {
    RingRouter router{two_ports("cache: {policy: lru, entries: 2048, ways: 4}")};
    for (int pass = 0; pass < 2; ++pass) {
        std::mt19937 random{1};
        for (std::uint32_t n = 0; n < 1024; ++n) send_with_rss(router, nth_flow(n), random() << 9 | 5);
        router.settle();
    }
    EXPECT_GT(router.settle().all.hits, 1024 * 0.8);
}

}  // namespace sluice::test
