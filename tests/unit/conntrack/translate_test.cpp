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
        if (family == Family::ipv6) continue;

        Connection connection{};
        connection.reset(plain_tuple(from), plain_tuple(to), 0, {});
        for (const auto& [direction, before, after] :
             {std::tuple{original, from, to}, std::tuple{reply, to.reversed(), from.reversed()}}) {
            frame = trace::build_frame(before, {.payload = "odd"});
            translate_fast(&frame[ethernet::size], connection, direction);
            ASSERT_EQ(frame, trace::build_frame(after, {.payload = "odd"})) << round;
        }
    }
}

// RFC 768: zero stands for no checksum, and a sum that comes to zero is sent as all ones.
TEST(Translate, KeepsTheMeaningOfZeroInUdp) {
    const FlowKey from =
        FlowKey::of(IpAddress::ipv4(0xc6120002), IpAddress::ipv4(0xc0000201), Protocol::udp, 1, 2);
    constexpr unsigned at = ethernet::size + ipv4::size + udp::checksum;
    for (unsigned port = 0; port <= UINT16_MAX; ++port) {
        FlowKey to = from;
        to.sport_be = port;
        Connection connection{};
        connection.reset(plain_tuple(from), plain_tuple(to), 0, {});
        std::vector<std::uint8_t> with = trace::build_frame(from), without = with;
        store<std::uint16_t>(&without[at], 0);
        for (auto* frame : {&with, &without}) translate_fast(&(*frame)[ethernet::size], connection, original);
        ASSERT_NE(load<std::uint16_t>(&with[at]), 0) << port;
        ASSERT_EQ(with, trace::build_frame(to)) << port;
        ASSERT_EQ(load<std::uint16_t>(&without[at]), 0) << port;
    }
}

}  // namespace
}  // namespace sluice::conntrack
