#include <algorithm>
#include <random>

#include <gtest/gtest.h>

#include "sluice/arch/crc32c.hpp"
#include "sluice/arch/equal_lanes.hpp"
#include "sluice/arch/least_entry.hpp"
#include "sluice/arch/scalar.hpp"
#include "sluice/arch/vector256.hpp"

namespace sluice::arch {
namespace {

/// The examples of RFC 3720 appendix B.4.
TEST(Crc32c, MatchesThePublishedVectors) {
    std::array<std::uint8_t, 32> message{};
    EXPECT_EQ(crc32c(message), 0x8a9136aa);
    message.fill(0xff);
    EXPECT_EQ(crc32c(message), 0x62a8ab43);
    std::iota(message.begin(), message.end(), 0);
    EXPECT_EQ(crc32c(message), 0x46dd794e);
}

#ifdef SLUICE_X86

constexpr int rounds = 20'000;

template <class T>
auto bytes_of(const T& value) {
    std::array<std::uint8_t, sizeof(T)> bytes;
    std::memcpy(bytes.data(), &value, sizeof value);
    return bytes;
}

/// Expects the same bits from the x86 version of a call as from the portable one.
#define ASSERT_SAME(...) ASSERT_EQ(bytes_of(x86::__VA_ARGS__), bytes_of(portable::__VA_ARGS__))

class X86AndPortable : public testing::Test {
protected:
    /// Fills `value` with one edge value and a varying share of random bytes, so that zeros, carries and
    /// equal lanes are all common.
    template <class T>
    void randomize(T& value) {
        constexpr std::array<std::uint8_t, 5> edges{0, 0, 0xff, 0x7f, 0x80};
        std::array<std::uint8_t, sizeof(T)> bytes;
        const std::uint8_t edge = edges[random_() % edges.size()];
        const unsigned rarity = 1U << random_() % 6;
        for (std::uint8_t& byte : bytes) byte = random_() % rarity == 0 ? random_() : edge;
        std::memcpy(&value, bytes.data(), sizeof value);
    }

    template <class T>
    T draw() {
        T value;
        randomize(value);
        return value;
    }

    template <class Lane>
    void compare_equal_lanes() {
        const auto lanes = draw<std::array<Lane, 32>>();
        const Lane value = lanes[random_() % lanes.size()];
        ASSERT_SAME(equal_lanes<4>(lanes.data(), value));
        ASSERT_SAME(equal_lanes<8>(lanes.data(), value));
        ASSERT_SAME(equal_lanes<16>(lanes.data(), value));
        ASSERT_SAME(equal_lanes<32>(lanes.data(), value));
        if (!has_avx2()) return;
        ASSERT_SAME(equal_32_lanes_avx2(lanes.data(), value));
        if (!has_wide_vectors()) return;
        ASSERT_SAME(equal_32_lanes_wide(lanes.data(), value));
    }

    [[SLUICE_AVX2]] void compare_vector256() {
        struct Row {
            std::array<std::uint8_t, 20> bytes;
            std::uint32_t word;
        };
        const auto rows = draw<std::array<Row, 8>>();
        std::array<const std::uint8_t*, 8> starts;
        std::ranges::transform(rows, starts.begin(), [](const Row& row) { return row.bytes.data(); });
        Uint32x8 lanes;
        randomize(lanes);
        const auto factor = draw<std::uint32_t>();
        ASSERT_SAME(broadcast<-77>());
        ASSERT_SAME(any(Int32x8(lanes)));
        ASSERT_SAME(multiply_high(lanes, factor));
        ASSERT_SAME(gather<&Row::word>(rows.data()));
        ASSERT_SAME(load_columns(starts.data(), 3));
    }

    std::mt19937 random_{1};
};

TEST_F(X86AndPortable, AgreeOnWords) {
    for (int round = 0; round < rounds; ++round) {
        const auto a = draw<std::uint64_t>(), b = draw<std::uint64_t>();
        const auto c = draw<std::uint32_t>();
        ASSERT_SAME(crc32c_update(c, static_cast<std::uint8_t>(a)));
        ASSERT_SAME(crc32c_update(c, static_cast<std::uint16_t>(a)));
        ASSERT_SAME(crc32c_update(c, static_cast<std::uint32_t>(a)));
        ASSERT_EQ(x86::crc32c_update(std::uint64_t{c}, a), portable::crc32c_update(c, a));
        ASSERT_SAME(ones_complement_sum(a, b, c));
        ASSERT_SAME(lowest_set_bit(a | std::uint64_t{1} << 63));

        std::uint64_t x86_mask = a, portable_mask = a;
        x86::append_is_zero(x86_mask, c);
        portable::append_is_zero(portable_mask, c);
        ASSERT_EQ(x86_mask, portable_mask);

        std::atomic<std::uint64_t> x86_counter = a, portable_counter = a;
        x86::add_unordered(x86_counter, b);
        portable::add_unordered(portable_counter, b);
        ASSERT_EQ(x86_counter, portable_counter);
    }
}

TEST_F(X86AndPortable, AgreeOnVectorsOf128Bits) {
    for (int round = 0; round < rounds; ++round) {
        const auto a = draw<Vector128>(), b = draw<Vector128>(), c = draw<Vector128>(), d = draw<Vector128>();
        ASSERT_SAME(is_zero(a));
        ASSERT_SAME(zero_vectors(a, b, c, d));
        ASSERT_SAME(lowest_set_bit(a));
        ASSERT_SAME(sign_bits(Int8x16(a)));
        ASSERT_SAME(sign_bits(Int32x4(a)));
        ASSERT_SAME(shuffle_bytes(a, Int8x16(b)));
        ASSERT_SAME(saturating_subtract(Uint16x8(a), Uint16x8(b)));

        std::uint64_t x86_mask = round, portable_mask = round;
        x86::append_is_zero(x86_mask, a);
        portable::append_is_zero(portable_mask, a);
        ASSERT_EQ(x86_mask, portable_mask);
    }
}

TEST_F(X86AndPortable, AgreeOnVectorsOf256Bits) {
    if (!has_vector256()) GTEST_SKIP() << "this CPU has no AVX2";
    for (int round = 0; round < rounds && !HasFailure(); ++round) compare_vector256();
}

TEST_F(X86AndPortable, AgreeOnEqualLanesAndTags) {
    for (int round = 0; round < rounds && !HasFailure(); ++round) {
        compare_equal_lanes<std::uint16_t>();
        compare_equal_lanes<std::uint32_t>();

        alignas(64) std::array<std::atomic<std::uint32_t>, 16> line;
        for (auto& word : line) word = draw<std::uint32_t>();
        const std::uint32_t tag = line[random_() % line.size()] >> 25;
        ASSERT_SAME(equal_tags<15, 25>(line.data(), tag));
    }
}

TEST_F(X86AndPortable, AgreeOnTheLeastEntry) {
    for (int round = 0; round < rounds; ++round) {
        auto table = draw<std::array<std::uint8_t, 256>>();
        std::fill(table.begin() + first_zero_entry, table.end(), 0);
        std::array<std::uint8_t, 40> indices;
        for (std::uint8_t& index : indices) index = random_() % (first_zero_entry + round % 65);
        ASSERT_SAME(least_entry(table.data(), indices.data(), 1 + round % indices.size()));
        if (!has_avx2()) continue;
        ASSERT_SAME(least_of_32_entries_avx2(table.data(), indices.data()));
        if (!has_wide_vectors()) continue;
        ASSERT_SAME(least_of_32_entries_wide(table.data(), indices.data()));
    }
}

#endif

}  // namespace
}  // namespace sluice::arch
