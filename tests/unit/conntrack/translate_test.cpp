#include "sluice/conntrack/translate.hpp"

#include <random>

#include <gtest/gtest.h>

#include "sluice/trace/frame_builder.hpp"

namespace sluice::conntrack {
namespace {

using namespace packet;

TEST(Translate, GivesTheFrameThatWouldBeBuiltForTheNewTuple) {
    std::mt19937 random{1};
    for (unsigned round = 0; round < 20'000; ++round) {
        const Family family = round % 2 == 0 ? Family::ipv4 : Family::ipv6;
        const auto any_key = [&] {
            std::array<std::uint32_t, 8> words{};
            for (std::uint32_t& word : words) word = random() % 4 == 0 ? -(random() % 2) : random();
            return FlowKey::of(IpAddress::from_bytes(family, words.data()),
                               IpAddress::from_bytes(family, &words[4]),
                               round % 4 < 2 ? Protocol::tcp : Protocol::udp, random(), random());
        };
        const FlowKey from = any_key(), to = any_key();
        std::vector<std::uint8_t> frame = trace::build_frame(from, {.payload = "odd"});
        const std::span bytes = std::span{frame}.subspan(ethernet::size);
        translate(Datagram::of(Datagram::parse(family, bytes), bytes), plain_tuple(to));
        ASSERT_EQ(frame, trace::build_frame(to, {.payload = "odd"})) << round;
    }
}

}  // namespace
}  // namespace sluice::conntrack
