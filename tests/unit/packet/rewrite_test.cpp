#include "sluice/packet/rewrite.hpp"

#include <random>

#include <gtest/gtest.h>

#include "sluice/packet/checksum.hpp"

namespace sluice::packet {

TEST(Checksum, GivesRfc1071sExampleHoweverItIsCut) {
    const std::vector<std::uint8_t> bytes{0x00, 0x01, 0xf2, 0x03, 0xf4, 0xf5, 0xf6, 0xf7};
    for (std::size_t cut = 0; cut <= bytes.size(); ++cut) {
        EXPECT_EQ(Checksum{}.add(Bytes{bytes}.first(cut)).add(Bytes{bytes}.subspan(cut)).value(),
                  0xffff - 0xddf2);
    }
}

// Every identification value, so every checksum, the two zeros of ones' complement included.
TEST(Rewrite, Ipv4ChecksumEqualsOneComputedAfresh) {
    std::mt19937 random{1};
    for (unsigned id = 0; id <= 0xffff; ++id) {
        std::array<std::uint8_t, ipv4::size> header{0x45, 0x03, 0,  40, 0, 0, 0,  0, 64, 6,
                                                    0,    0,    10, 0,  0, 1, 10, 0, 0,  2};
        store_be16(&header[ipv4::id], id);
        set_ipv4_checksum(header.data());
        auto expected = header;

        lower_hop_limit(Family::ipv4, header.data());
        expected[ipv4::ttl] = 63;
        set_ipv4_checksum(expected.data());
        ASSERT_EQ(header, expected) << id;

        const std::uint8_t dscp = random() % 64;
        set_dscp(Family::ipv4, header.data(), dscp);
        expected[ipv4::tos] = dscp * 4 + 3;
        set_ipv4_checksum(expected.data());
        ASSERT_EQ(header, expected) << id;
    }
}

TEST(Rewrite, Ipv6KeepsEcnAndTheFlowLabel) {
    std::array<std::uint8_t, 8> header{0x6f, 0xea, 0xbc, 0xde, 0, 0, 17, 9};
    lower_hop_limit(Family::ipv6, header.data());
    set_dscp(Family::ipv6, header.data(), 46);
    EXPECT_EQ(header, (std::array<std::uint8_t, 8>{0x6b, 0xaa, 0xbc, 0xde, 0, 0, 17, 8}));
}

}  // namespace sluice::packet
