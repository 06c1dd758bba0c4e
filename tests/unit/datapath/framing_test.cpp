#include "two_ports.hpp"

namespace sluice::test {
namespace {

using packet::Fate;
namespace ipv4 = packet::ipv4;
constexpr unsigned ip_at = packet::ethernet::size;

const std::string guests = "  - {name: guests, parent: lan, vlan: 20, addresses: [198.18.20.1/24]}";

Frame tagged(Frame frame, std::uint8_t vlan) {
    frame.insert(frame.begin() + packet::ethernet::type, {0x81, 0, 0, vlan});
    return frame;
}

/// In mbufs of at most `piece` bytes.
rte_mbuf* chained(RingRouter& router, packet::Bytes bytes, std::size_t piece) {
    rte_mbuf* head = router.mbuf(bytes.first(piece));
    for (std::size_t at = piece; at < bytes.size(); at += piece) {
        rte_pktmbuf_chain(head, router.mbuf(bytes.subspan(at, std::min(piece, bytes.size() - at))));
    }
    return head;
}

/// What the router should send on `wan` for a frame built from `key` and `options`.
Frame routed(const packet::FlowKey& key, trace::FrameOptions options) {
    --options.ttl;
    options.dst_mac = {{2, 0, 0, 0, 0, 0xbb}};
    options.src_mac = {{2, 0, 0, 0, 0, 1}};
    return trace::build_frame(key, options);
}

snapshot::LearnedNeighbor neighbor(packet::InterfaceId on, const char* address, std::uint8_t mac_end) {
    return {{{on, *packet::IpAddress::parse(address)}, {{2, 0, 0, 0, 0, mac_end}}}};
}

}  // namespace

TEST(Framing, ChainsAreForwardedWholeWhereverTheyAreCut) {
    RingRouter router{two_ports()};
    for (const packet::FlowKey& key : {nth_flow(0), flow("2001:db8::2", "2001:db8:9::9")}) {
        for (const std::size_t piece : {7, 14, 33, 48, 70, 1100, 1400}) {
            router.send(chained(router, trace::build_frame(key, {.length = 1400}), piece));
            router.settle();
            EXPECT_EQ(router.output[1].back(), routed(key, {.length = 1400})) << piece;
        }
    }
    EXPECT_EQ(router.output[1].size(), 14);
    expect_clean_stop(router);
}

TEST(Framing, AdmitsOnlyWhatIsAddressedToTheRouter) {
    RingRouter router{two_ports("rules: [{name: guests, in: guests}]", guests)};
    const packet::MacAddress broadcast{{255, 255, 255, 255, 255, 255}};
    router.send(trace::build_frame(nth_flow(0), {.dst_mac = {{2, 0, 0, 0, 0, 9}}}));
    router.send(trace::build_frame(nth_flow(0), {.dst_mac = broadcast}));
    router.send(tagged(trace::build_frame(nth_flow(0)), 21));
    router.send(tagged(tagged(trace::build_frame(nth_flow(0)), 20), 20));
    router.send(trace::build_frame(nth_flow(0), {.ttl = 1}));
    router.send(Frame(13, 2));
    router.send(tagged(trace::build_frame(nth_flow(0)), 20));
    router.send(trace::build_frame(nth_flow(0)));
    const counters::Totals totals = router.settle();
    EXPECT_EQ(totals.all[Fate::other_mac], 2);
    EXPECT_EQ(totals.all[Fate::unknown_vlan], 2);
    EXPECT_EQ(totals.all[Fate::ttl_expired], 1);
    EXPECT_EQ(totals.all[Fate::truncated], 1);
    EXPECT_EQ(totals.rules.at(0).packets, 1) << "the same 5-tuple on another interface is another flow";
    EXPECT_EQ(router.output[1], std::vector(2, routed(nth_flow(0), {})));
    expect_clean_stop(router);
}

TEST(Framing, ABadChecksumIsDroppedWhateverTheNicSays) {
    RingRouter router{two_ports()};
    Frame damaged = trace::build_frame(nth_flow(0));
    damaged[packet::ethernet::size + packet::ipv4::checksum] ^= 1;
    rte_mbuf* frame = router.mbuf(damaged);
    frame->ol_flags |= RTE_MBUF_F_RX_IP_CKSUM_GOOD | RTE_MBUF_F_RX_OUTER_IP_CKSUM_BAD;
    router.send(frame);
    EXPECT_EQ(router.settle().all[Fate::bad_checksum], 1);
    expect_clean_stop(router);
}

TEST(Framing, HeldPacketsLeaveInOrderAndANewMacTakesEffectAtOnce) {
    RingRouter router{two_ports("", guests)};
    const packet::FlowKey key = flow("192.0.2.1", "198.18.20.7");
    for (std::uint32_t n = 0; n < 5; ++n) router.send(numbered(key, n), 1);
    router.settle(5);
    for (const std::uint8_t mac_end : {0x70, 0x71}) {
        router.dataplane().set_neighbors({neighbor(packet::InterfaceId{2}, "198.18.20.7", mac_end)});
        router.send(numbered(key, 5 + mac_end - 0x70), 1);
        router.settle();
    }
    ASSERT_EQ(router.output[0].size(), 7);
    for (std::uint32_t n = 0; n < 7; ++n) {
        EXPECT_EQ(number_of(router.output[0][n]), n);
        EXPECT_EQ(router.output[0][n][5], n < 6 ? 0x70 : 0x71);
        EXPECT_EQ(packet::parse_ethernet(router.output[0][n])->outer_vlan, 20);
    }
    expect_clean_stop(router);
}

TEST(Framing, FragmentsFitAndReassembleToThePacket) {
    // A router alert is copied into every fragment, and a record route only into the first.
    for (const Frame& options : {Frame{}, Frame{148, 4, 0, 0, 7, 7, 4, 0, 0, 0, 0, 0}}) {
        config::Config config = two_ports();
        config.interfaces[1].mtu = 576;
        RingRouter router{config};
        Frame frame = trace::build_frame(nth_flow(0), {.length = 5000});
        for (std::size_t i = 42; i < frame.size(); ++i) frame[i] = i % 251;
        const Frame payload{frame.begin() + ip_at + ipv4::size, frame.end()};
        frame.insert(frame.begin() + ip_at + ipv4::size, options.begin(), options.end());
        frame[ip_at] += options.size() / 4;
        packet::store_be16(&frame[ip_at + ipv4::total_length], frame.size() - ip_at);
        for (const std::uint16_t flags : {ipv4::dont_fragment, std::uint16_t{0}}) {
            packet::store_be16(&frame[ip_at + ipv4::fragment], flags);
            packet::set_ipv4_checksum(&frame[ip_at]);
            router.send(frame);
        }
        const counters::Totals totals = router.settle();
        EXPECT_EQ(totals.all[Fate::too_big], 1);
        EXPECT_EQ(totals.all[Fate::forward], 1);

        Frame reassembled;
        for (const Frame& fragment : router.output[1]) {
            const std::uint8_t* ip = &fragment[ip_at];
            ASSERT_EQ(parse_frame(fragment).fate, Fate::forward);
            EXPECT_EQ(parse_frame(fragment).length, fragment.size() - ip_at);
            EXPECT_LE(fragment.size() - ip_at, 576);
            EXPECT_EQ(ipv4::header_length(ip),
                      ipv4::size + (reassembled.empty() ? options.size() : options.size() / 3));
            const std::uint16_t more = &fragment == &router.output[1].back() ? 0 : ipv4::more_fragments;
            EXPECT_EQ(packet::load_be16(ip + ipv4::fragment), more + reassembled.size() / 8);
            reassembled.insert(reassembled.end(), ip + ipv4::header_length(ip),
                               fragment.data() + fragment.size());
        }
        EXPECT_EQ(reassembled, payload);
        expect_clean_stop(router);
    }
}

}  // namespace sluice::test
