#include "sluice/packet/parse.hpp"

#include <algorithm>
#include <random>

#include <gtest/gtest.h>

#include "sluice/arch/vector256.hpp"
#include "sluice/packet/checksum.hpp"
#include "sluice/packet/ethernet.hpp"
#include "sluice/packet/plain.hpp"
#include "sluice/packet/plain_groups.hpp"
#include "sluice/trace/frame_builder.hpp"
#include "support/keys.hpp"

namespace sluice::packet {
namespace {

using Packet = std::vector<std::uint8_t>;

const FlowKey tcp4 = test::flow("10.0.0.1", "10.0.0.2", Protocol::tcp);
const FlowKey udp6 = test::flow("2001:db8::1", "2001:db8::2");

Packet ip_packet(const FlowKey& key) {
    const Packet frame = trace::build_frame(key, {.length = 100});
    return {frame.begin() + ethernet::size, frame.end()};
}

/// A TCP packet with some bytes changed, options added, and a right checksum.
Packet ipv4_with(std::initializer_list<std::pair<unsigned, std::uint8_t>> changes,
                 const Packet& options = {}) {
    Packet packet = ip_packet(tcp4);
    packet.insert(packet.begin() + ipv4::size, options.begin(), options.end());
    packet[0] += options.size() / 4;
    store_be16(&packet[ipv4::total_length], packet.size());
    for (const auto& [at, value] : changes) packet[at] = value;
    set_ipv4_checksum(packet.data());
    return packet;
}

/// A UDP packet behind extension headers, the first of kind `first`.
Packet ipv6_with(std::uint8_t first, const Packet& headers) {
    Packet packet = ip_packet(udp6);
    packet.insert(packet.begin() + ipv6::size, headers.begin(), headers.end());
    packet[ipv6::next_header] = first;
    store_be16(&packet[ipv6::payload_length], packet.size() - ipv6::size);
    return packet;
}

ParsedIp parse4(const Packet& packet, Origin origin = Origin::wire) {
    return parse_ip(Family::ipv4, packet, packet.size(), origin);
}
ParsedIp parse6(const Packet& packet) {
    return parse_ip(Family::ipv6, packet, packet.size(), Origin::wire);
}

}  // namespace

TEST(Parse, NamesWhatIsWrongWithIpv4) {
    EXPECT_EQ(parse4(ipv4_with({{0, 0x55}})).fate, Fate::bad_version);
    EXPECT_EQ(parse4(ipv4_with({{0, 0x44}})).fate, Fate::bad_header_length);
    EXPECT_EQ(parse4(ipv4_with({{3, 19}})).fate, Fate::bad_total_length);
    EXPECT_EQ(parse4(ipv4_with({{3, 87}})).fate, Fate::truncated);
    EXPECT_EQ(parse4(ipv4_with({{3, 39}})).fate, Fate::bad_transport_header);
    EXPECT_EQ(parse4(ipv4_with({{3, 22}, {6, 0x20}})).fate, Fate::bad_fragment);
    EXPECT_EQ(parse4(ipv4_with({{6, 0x1f}, {7, 0xff}})).fate, Fate::bad_fragment);
    EXPECT_EQ(parse4(ipv4_with({}, {7, 0, 0, 0})).fate, Fate::bad_options);
    EXPECT_EQ(parse4(ipv4_with({}, {1, 7, 4, 0})).fate, Fate::bad_options);
    EXPECT_EQ(parse4(ipv4_with({}, {131, 7, 4, 10, 0, 0, 9, 0})).fate, Fate::source_route);
    Packet damaged = ipv4_with({});
    damaged[ipv4::ttl] ^= 1;
    EXPECT_EQ(parse4(damaged).fate, Fate::bad_checksum);
}

TEST(Parse, FindsPortsBehindOptionsAndInFirstFragmentsOnly) {
    for (const Packet& packet :
         {ipv4_with({}, {1, 148, 4, 0, 0, 0, 0, 0}), ipv4_with({{6, 0x40}}), ipv4_with({{6, 0x20}})}) {
        EXPECT_EQ(parse4(packet).fate, Fate::forward);
        EXPECT_EQ(parse4(packet).summary.key, tcp4);
    }
    EXPECT_FALSE(parse4(ipv4_with({{6, 0x40}})).fragment);
    const FlowKey later = parse4(ipv4_with({{7, 3}})).summary.key;
    EXPECT_EQ(later.flags, FlowKey::later_fragment);
    EXPECT_EQ(later.dport(), 0);
}

// RFC 1858 section 3.2, and RFC 7112 with the header sizes of Linux's ipv6frag_thdr_truncated().
TEST(Parse, NoFragmentCanHideAHeader) {
    EXPECT_EQ(parse4(ipv4_with({{7, 1}})).fate, Fate::bad_fragment);
    EXPECT_EQ(parse4(ipv4_with({{7, 2}})).fate, Fate::forward);
    EXPECT_EQ(parse4(ipv4_with({{7, 1}, {ipv4::protocol, 17}})).fate, Fate::forward);
    EXPECT_EQ(parse4(ipv4_with({{3, 20}, {6, 0x20}, {ipv4::protocol, 1}})).fate, Fate::bad_fragment);
    EXPECT_EQ(parse4(ipv4_with({{3, 28}, {6, 0x20}, {ipv4::protocol, 1}})).fate, Fate::forward);
    EXPECT_EQ(parse6(ipv6_with(44, {6, 0, 0, 8, 0, 0, 0, 7})).fate, Fate::bad_fragment);

    const auto first_with = [](std::uint8_t protocol, unsigned bytes) {
        Packet packet = ipv6_with(44, {60, 0, 0, 1, 0, 0, 0, 7, /**/ protocol, 0, 1, 4, 0, 0, 0, 0});
        store_be16(&packet[ipv6::payload_length], 16 + bytes);
        return parse6(packet).fate;
    };
    for (const auto& [protocol, enough] : {std::pair{6, 24}, {17, 8}, {58, 8}, {50, 8}}) {
        EXPECT_EQ(first_with(protocol, enough), Fate::forward) << protocol;
        EXPECT_EQ(first_with(protocol, enough - 8), Fate::bad_fragment) << protocol;
    }
    EXPECT_EQ(first_with(59, 0), Fate::forward);
}

TEST(Parse, AllowsForWhatCapturingDoes) {
    Packet offloaded = ipv4_with({{3, 0}});
    store_be16(&offloaded[ipv4::checksum], 0);
    EXPECT_EQ(parse4(offloaded, Origin::capture).fate, Fate::forward);
    EXPECT_EQ(parse4(offloaded, Origin::capture).length, offloaded.size());

    const Packet whole = ipv4_with({});
    EXPECT_EQ(parse_ip(Family::ipv4, Bytes{whole}.first(24), whole.size(), Origin::capture).fate,
              Fate::forward);
    EXPECT_EQ(parse_ip(Family::ipv4, Bytes{whole}.first(23), whole.size(), Origin::capture).fate,
              Fate::truncated);
}

TEST(Parse, WalksIpv6ExtensionHeaders) {
    const Packet chain{60, 0, 1, 4, 0, 0, 0,  0, /**/ 44, 0, 1, 4, 0, 0, 0, 0, /**/ 51, 0,
                       0,  1, 0, 0, 0, 7, 17, 1, 0,       0, 0, 0, 0, 0, 0, 0, 0,       0};
    const ParsedIp parsed = parse6(ipv6_with(0, chain));
    EXPECT_EQ(parsed.fate, Fate::forward);
    EXPECT_EQ(parsed.summary.key, udp6);
    EXPECT_EQ(parsed.payload_offset, ipv6::size + chain.size() + udp::size);

    const FlowKey later = parse6(ipv6_with(44, {17, 0, 0, 8, 0, 0, 0, 7})).summary.key;
    EXPECT_EQ(later.flags, FlowKey::ipv6 | FlowKey::later_fragment);
    EXPECT_EQ(later.protocol, Protocol::udp);
}

TEST(Parse, NamesWhatIsWrongWithIpv6) {
    EXPECT_EQ(parse6(ipv4_with({})).fate, Fate::bad_version);
    EXPECT_EQ(parse6(ipv6_with(60, {17, 200, 0, 0, 0, 0, 0, 0})).fate, Fate::bad_extension_header);
    EXPECT_EQ(parse6(ipv6_with(60, {0, 0, 1, 4, 0, 0, 0, 0, 17, 0, 1, 4, 0, 0, 0, 0})).fate,
              Fate::bad_extension_header);
    EXPECT_EQ(parse6(ipv6_with(44, {17, 0, 0xff, 0xf8, 0, 0, 0, 7})).fate, Fate::bad_fragment);
    Packet chain{17, 0, 1, 4, 0, 0, 0, 0};
    for (unsigned headers = 1; headers <= max_extension_headers + 1; ++headers) {
        EXPECT_EQ(parse6(ipv6_with(60, chain)).fate,
                  headers <= max_extension_headers ? Fate::forward : Fate::too_many_headers);
        chain.insert(chain.begin(), {60, 0, 1, 4, 0, 0, 0, 0});
    }
}

TEST(Parse, CountsVlanTags) {
    Packet frame = trace::build_frame(tcp4);
    frame.insert(frame.begin() + ethernet::type, {0x88, 0xa8, 0xe1, 0x2c, 0x81, 0x00, 0x00, 0x07});
    const EthernetHeader header = parse_ethernet(frame).value();
    EXPECT_EQ(header.type, EtherType::ipv4);
    EXPECT_EQ(header.length, 22);
    EXPECT_EQ(header.outer_vlan, 300);
    EXPECT_FALSE(parse_ethernet(Bytes{frame}.first(21)));
}

TEST(Parse, ShortcutsAcceptOnlyWhatTheFullParserDoes) {
    std::mt19937 random{1};
    unsigned accepted = 0;
    for (unsigned round = 0; round < 100'000; ++round) {
        FlowKey key = round % 2 == 0 ? tcp4 : udp6;
        key.protocol = round % 4 < 2 ? Protocol::tcp : Protocol::udp;
        Packet damaged =
            trace::build_frame(key, {.length = 80, .tcp_flags = static_cast<std::uint8_t>(random())});
        for (unsigned n = random() % 3; n > 0; --n) damaged[12 + random() % 14] ^= 1U << random() % 8;
        if (key.family() == Family::ipv4 && random() % 4 != 0) set_ipv4_checksum(&damaged[ethernet::size]);
        const Packet frame{damaged.begin(),
                           random() % 4 == 0 ? damaged.begin() + random() % 80 : damaged.end()};

        Summary quick{.key = udp6};
        if (!parse_plain_ipv4(frame.data(), frame.size(), frame.size(), false, {}, quick) &&
            !parse_plain_ipv6(frame.data(), frame.size(), frame.size(), {}, quick))
            continue;
        ++accepted;
        ParsedIp full = parse_ip(key.family(), Bytes{frame}.subspan(ethernet::size), 0, Origin::wire);
        full.summary.ip_offset = ethernet::size;
        ASSERT_EQ(full.fate, Fate::forward) << round;
        ASSERT_EQ(std::memcmp(&quick, &full.summary, sizeof quick), 0) << round;
    }
    EXPECT_GT(accepted, 30'000);
}

TEST(Parse, AGroupIsTakenIfTheFullParserTakesEachFrame) {
    if (!arch::has_vector256()) GTEST_SKIP() << "needs AVX2";
    constexpr std::size_t count = 2 * frames_in_group + 3, shortest = 48;
    constexpr MacFilter to{0x01'00'00'00'00'02, 0xffff'ffff'ffff};
    constexpr InterfaceId in{0x1234};
    std::mt19937 random{1};
    std::array<unsigned, 3> by_groups_taken{};
    for (unsigned round = 0; round < 20'000; ++round) {
        std::array<Packet, count> frames;
        for (Packet& frame : frames) {
            const auto word = [&] { return random() % 8 == 0 ? ~0U : random(); };
            frame = trace::build_frame(
                FlowKey::of(IpAddress::ipv4(word()), IpAddress::ipv4(word()),
                            random() % 2 == 0 ? Protocol::tcp : Protocol::udp, random(), random()),
                {.length = static_cast<std::uint16_t>(54 + random() % 300),
                 .tcp_flags = static_cast<std::uint8_t>(random())});
            store(frame.data(), to.mac | std::uint64_t{random()} << 48);
        }
        Packet& damaged = frames[random() % count];
        damaged[random() % shortest] ^= 1U << random() % 8;
        if (random() % 4 == 0) store_be16(&damaged[ethernet::size + ipv4::total_length], 20 + random() % 24);
        if (random() % 4 != 0 && damaged[ethernet::size] == 0x45) set_ipv4_checksum(&damaged[ethernet::size]);
        if (random() % 8 == 0) damaged = {damaged.begin(), damaged.end() - random() % 12};

        std::array<const std::uint8_t*, count> starts;
        std::array<std::uint32_t, count> readable;
        std::vector<Summary> expected;
        for (std::size_t i = 0; i < count; ++i) {
            const Packet& frame = frames[i];
            starts[i] = frame.data();
            readable[i] = frame.size();
            ParsedIp full = parse_ip(Family::ipv4, Bytes{frame}.subspan(ethernet::size), 0, Origin::wire);
            const Protocol protocol = full.summary.key.protocol;
            full.summary.key.in = in;
            full.summary.ip_offset = ethernet::size;
            if (expected.size() == i && frame.size() >= shortest &&
                (load<std::uint64_t>(frame.data()) & to.mask) == to.mac &&
                parse_ethernet(frame).value().type == EtherType::ipv4 && full.fate == Fate::forward &&
                !full.fragment && full.transport_offset == ipv4::size &&
                (protocol == Protocol::tcp || protocol == Protocol::udp))
                expected.push_back(full.summary);
        }
        std::array<Summary, count> quick;
        quick.fill({.key = udp6, .hash = FlowHash{1}});
        const std::size_t taken = parse_plain_ipv4_groups(starts, readable.data(), to, in, quick.data());
        ASSERT_EQ(taken, expected.size() / frames_in_group * frames_in_group) << round;
        for (std::size_t i = 0; i < taken; ++i)
            ASSERT_EQ(std::memcmp(&quick[i], &expected[i], sizeof(Summary)), 0) << round;
        ++by_groups_taken.at(taken / frames_in_group);
    }
    EXPECT_GT(std::ranges::min(by_groups_taken), 2000);
}

}  // namespace sluice::packet
