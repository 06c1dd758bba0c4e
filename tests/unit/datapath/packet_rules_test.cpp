#include "sluice/packet/tcp_mss.hpp"
#include "two_ports.hpp"

namespace sluice::test {
namespace {

packet::FlowKey to_port(packet::Protocol protocol, std::uint16_t dport) {
    packet::FlowKey key = nth_flow(1);
    key.protocol = protocol;
    key.dport_be = packet::swap16(dport);
    return key;
}

TEST(PacketRules, OnlyPacketsThatARuleTellsApartAreJudged) {
    RingRouter router{two_ports(R"(rules:
      - {dport: 22}
      - {tcp_flags: "syn/syn,ack", action: drop}
      - {dport: 53, ttl: 0-5, action: drop})")};
    const auto judged_after = [&](const packet::FlowKey& key, trace::FrameOptions options) {
        router.send(trace::build_frame(key, options));
        return router.settle().all.judged;
    };
    using enum packet::Protocol;
    EXPECT_EQ(judged_after(to_port(tcp, 80), {.tcp_flags = packet::tcp_ack | packet::tcp_psh, .ttl = 3}), 0);
    EXPECT_EQ(judged_after(to_port(tcp, 22), {.tcp_flags = packet::tcp_syn}), 0) << "an earlier rule decides";
    EXPECT_EQ(judged_after(to_port(udp, 53), {.ttl = 6}), 0);
    EXPECT_EQ(judged_after(to_port(udp, 53), {.ttl = 5}), 1);
    EXPECT_EQ(judged_after(to_port(tcp, 80), {.tcp_flags = packet::tcp_syn}), 2);
    EXPECT_EQ(router.settle().all[packet::Fate::rule], 2);
}

TEST(PacketRules, AFirstFragmentCannotHideItsFlags) {
    RingRouter router{two_ports("rules: [{tcp_flags: syn, action: drop}]")};
    Frame frame = trace::build_frame(to_port(packet::Protocol::tcp, 80), {.tcp_flags = packet::tcp_syn});
    std::uint8_t* ip = &frame[packet::ethernet::size];
    packet::store_be16(ip + packet::ipv4::total_length, packet::ipv4::size + 8);
    packet::store_be16(ip + packet::ipv4::fragment, packet::ipv4::more_fragments);
    packet::set_ipv4_checksum(ip);
    router.send(frame);
    EXPECT_EQ(router.settle().all[packet::Fate::bad_fragment], 1);
}

TEST(PacketRules, ALimitIsForAllWorkersAndOutlivesAReload) {
    const std::string limited =
        "lcores: {spread: always}\nrules: [{name: few, over_limit: {rate: 1/day, burst: 70}, action: drop}";
    RingRouter router{two_ports(limited + "]"), {.workers = 3}};
    for (std::uint32_t n = 0; n < 50; ++n) router.send(numbered(nth_flow(n), n));
    router.settle();
    router.reload(two_ports(limited + ", {name: other}]"));
    for (std::uint32_t n = 0; n < 200; ++n) router.send(numbered(nth_flow(n), n));
    EXPECT_EQ(router.settle().all[packet::Fate::forward], 70);
}

TEST(PacketRules, APayloadRuleKeepsItsPlaceAmongJumps) {
    RingRouter router{two_ports(R"(
chains: {early: [{name: allowed, dport: 1}], late: [{name: other, dport: 1-9}]}
rules: [{action: continue, dscp: 9}, {jump: early}, {name: evil, payload: evil, not: {dport: 3}, action: drop}, {jump: late}])")};
    for (const std::uint16_t port : {1, 2, 3})
        router.send(trace::build_frame(to_port(packet::Protocol::udp, port), {.payload = "evil"}));
    router.send(trace::build_frame(to_port(packet::Protocol::udp, 4), {.payload = "good"}));
    router.settle();
    std::vector<int> ports;
    for (const Frame& frame : router.output[1]) {
        ports.push_back(parse_frame(frame).summary.key.dport());
        EXPECT_EQ(frame[packet::ethernet::size + packet::ipv4::tos], 9 << 2);
    }
    EXPECT_EQ(ports, (std::vector{1, 3, 4}));
}

TEST(TcpMss, IsLoweredAtAnyOffsetAndTheChecksumStaysRight) {
    for (std::size_t padding = 0; padding <= 4; ++padding) {
        for (const std::uint16_t announced : {500, 1300, 1301, 65535}) {
            Frame header(packet::tcp::size + 8, 1);
            header[packet::tcp::data_offset] = header.size() / 4 << 4;
            std::uint8_t* option = &header[packet::tcp::size + padding];
            packet::store_be32(option, 0x0204'0000 + announced);
            packet::store_be16(&header[packet::tcp::checksum], 0);
            packet::store_be16(&header[packet::tcp::checksum], packet::Checksum{}.add(header).value());
            Frame cut{header.begin(), header.begin() + packet::tcp::size + padding + 3};
            packet::lower_tcp_mss(cut, 1300);
            EXPECT_TRUE(std::equal(cut.begin(), cut.end(), header.begin()));
            packet::lower_tcp_mss(header, 1300);
            EXPECT_EQ(packet::load_be16(option + 2), std::min<unsigned>(announced, 1300));
            EXPECT_EQ(packet::Checksum{}.add(header).value(), 0);
        }
    }
}

}  // namespace
}  // namespace sluice::test
