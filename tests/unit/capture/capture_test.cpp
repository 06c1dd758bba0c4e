#include "sluice/capture/capture.hpp"

#include <random>

#include <gtest/gtest.h>

#include "sluice/trace/frame_builder.hpp"
#include "support/eal.hpp"
#include "support/keys.hpp"

namespace sluice::capture {
namespace {

using packet::Protocol;

TEST(CaptureFilter, TheBurstTestAgreesWithLibpcapOrErrsTowardsIt) {
    const eal::MbufPool pool{128, 2048, test::eal().packet_heap()};
    std::mt19937 random{5};
    for (const auto& [expression, is_exact] : {std::pair{"", true},
                                               {"host 192.0.2.1", true},
                                               {"tcp dst port 2", true},
                                               {"net 192.0.2.0/31 and not udp", true},
                                               {"portrange 2-3", true},
                                               {"ip6 src 2001:db8::1", true},
                                               {"tcp[13] & 2 != 0", true},
                                               {"greater 90", false},
                                               {"ip[2:2] - 20 > 60", false},
                                               {"ether[1000] = 0", false}}) {
        const Filter filter{expression};
        for (unsigned round = 0; round < 40; ++round) {
            const bool is_damaged = round % 2 != 0;
            std::array<eal::OwnedMbuf, cache::max_burst> owners;
            std::array<rte_mbuf*, cache::max_burst> frames{};
            for (std::size_t i = 0; i < frames.size(); ++i) {
                const std::string prefix = random() % 2 == 0 ? "192.0.2." : "2001:db8::";
                const auto address = [&] { return prefix + std::to_string(random() % 4); };
                const auto key =
                    test::flow(address().c_str(), address().c_str(),
                               random() % 2 == 0 ? Protocol::tcp : Protocol::udp, random() % 5, random() % 5);
                std::vector<std::uint8_t> bytes =
                    trace::build_frame(key, {.length = static_cast<std::uint16_t>(80 + random() % 20)});
                if (is_damaged) bytes[random() % 60] = random(), bytes.resize(14 + random() % 70);
                owners[i].reset(frames[i] = pool.copy_of(bytes));
            }
            const cache::BurstMask mask = cache::BurstMask{random()} << 32 | random();
            const cache::BurstMask expected = mask & cache::packets_where(frames.size(), [&](std::size_t i) {
                                                  return filter.matches(frames[i]);
                                              });
            const cache::BurstMask found = filter.candidates(frames.data(), mask);
            ASSERT_EQ(is_exact && !is_damaged ? found : found & expected, expected) << expression;
        }
    }
}

TEST(RecordRing, RecordsComeBackInOrderOrAreCounted) {
    const eal::MbufPool pool{128, 2048, test::eal().packet_heap()};
    const auto frame_of = [](unsigned n) { return std::vector<std::uint8_t>(60 + n * 997 % 60'000, n); };
    RecordRing ring;
    unsigned sent = 0, taken = 0, last = 0;
    for (unsigned round = 0; round < 4; ++round) {
        for (unsigned n = 0; n < 200; ++n, ++sent)
            ring.push({}, std::to_string(sent + 1), eal::OwnedMbuf{pool.copy_of(frame_of(sent + 1))}.get());
        for (Record record; ring.pop(record); ++taken) {
            const unsigned number = std::stoi(record.rule);
            ASSERT_LT(std::exchange(last, number), number);
            ASSERT_EQ(record.frame, frame_of(number));
        }
    }
    EXPECT_GT(ring.lost(), 0);
    EXPECT_EQ(taken + ring.lost(), sent);
}

}  // namespace
}  // namespace sluice::capture
