#include "sluice/packet/hash.hpp"

#include <set>

#include <gtest/gtest.h>

#include "support/keys.hpp"

namespace sluice::packet {

using test::flow;

// The verification suite of Microsoft's RSS specification.
TEST(Hash, ToeplitzGivesThePublishedValues) {
    EXPECT_EQ(toeplitz(flow("66.9.149.187", "161.142.100.80", Protocol::tcp, 2794, 1766)),
              FlowHash{0x51ccc178});
    EXPECT_EQ(toeplitz(flow("66.9.149.187", "161.142.100.80", Protocol::icmp)), FlowHash{0x323e8fc2});
    EXPECT_EQ(toeplitz(flow("3ffe:2501:200:1fff::7", "3ffe:2501:200:3::1", Protocol::tcp, 2794, 1766)),
              FlowHash{0x40207d3d});
    EXPECT_EQ(toeplitz(flow("3ffe:2501:200:1fff::7", "3ffe:2501:200:3::1", Protocol::icmpv6)),
              FlowHash{0x2cc18cd5});
}

TEST(Hash, Crc32cAgreesWithLongDivision) {
    for (const FlowKey& key : {flow("10.1.2.3", "192.0.2.7"), flow("2001:db8::1", "2001:db8:1::2")}) {
        std::uint32_t crc = ~0U;
        for (const std::uint8_t byte :
             Bytes{reinterpret_cast<const std::uint8_t*>(&key), key.has(FlowKey::ipv6) ? 40U : 16U}) {
            crc ^= byte;
            for (int bit = 0; bit < 8; ++bit) crc = crc >> 1 ^ ((crc & 1) != 0 ? 0x82f63b78 : 0);
        }
        EXPECT_EQ(crc32c(key), FlowHash{~crc});
    }
}

TEST(Hash, EveryBitOfAnIpv6KeyCounts) {
    const FlowKey key = flow("2001:db8::1", "2001:db8:1::2");
    std::set<std::uint64_t> keyed{keyed_hash(key, 7)};
    for (unsigned bit = 0; bit < 8 * sizeof key; ++bit) {
        FlowKey other = key;
        reinterpret_cast<std::uint8_t*>(&other)[bit / 8] ^= 1U << bit % 8;
        EXPECT_NE(xor_fold(other), xor_fold(key)) << bit;
        EXPECT_TRUE(keyed.insert(keyed_hash(other, 7)).second) << bit;
    }
}

TEST(Hash, XorFoldTellsTheDirectionsApart) {
    EXPECT_NE(xor_fold(flow("10.0.0.1", "10.0.0.2", Protocol::tcp, 80, 80)),
              xor_fold(flow("10.0.0.2", "10.0.0.1", Protocol::tcp, 80, 80)));
}

}  // namespace sluice::packet
