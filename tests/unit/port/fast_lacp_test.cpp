#include "sluice/port/fast_lacp.hpp"

#include <vector>

#include <gtest/gtest.h>

#include "support/eal.hpp"

namespace sluice::port::fast_lacp_test {
namespace {

using namespace std::chrono_literals;
using Frame = std::vector<std::uint8_t>;

/// The offsets are those of IEEE 802.1AX.
Frame slow_protocol_frame(std::uint8_t subtype, std::uint8_t actor_state) {
    Frame frame(124);
    frame[12] = 0x88, frame[13] = 0x09, frame[14] = subtype, frame[32] = actor_state;
    return frame;
}

class FastLacp : public testing::Test {
protected:
    ~FastLacp() override { EXPECT_EQ(pool.in_use(), 0U); }

    /// Returns the last frame of a burst of `count` copies of `frame`, after `change` has seen the burst.
    Frame last_after(const Frame& frame, std::size_t count, auto change) {
        std::vector<rte_mbuf*> burst(count);
        for (rte_mbuf*& each : burst) each = pool.copy_of(frame);
        change(std::span{burst});
        const std::uint8_t* data = eal::data_of(burst.back());
        Frame last(data, data + burst.back()->data_len);
        rte_pktmbuf_free_bulk(burst.data(), burst.size());
        return last;
    }
    Frame receive(const Frame& frame, std::size_t count, std::chrono::milliseconds at) {
        return last_after(frame, count,
                          [&](std::span<rte_mbuf*> burst) { repeater.pass(burst, eal::to_cycles(at)); });
    }

    eal::MbufPool pool{1024, eal::MbufPool::room_for(1500), test::eal().packet_heap()};
    LacpRepeater repeater{pool.get()};
    const Frame lacpdu = slow_protocol_frame(1, 0x3d);
    const Frame other = Frame(124, 7);
};

TEST_F(FastLacp, OnlyAnLacpduGetsTheShortTimeoutFlag) {
    EXPECT_EQ(last_after(lacpdu, 1, ask_for_fast_lacp), slow_protocol_frame(1, 0x3f));
    const Frame marker = slow_protocol_frame(2, 0);
    EXPECT_EQ(last_after(marker, 1, ask_for_fast_lacp), marker);
    EXPECT_EQ(last_after(Frame(124), 1, ask_for_fast_lacp), Frame(124));
}

TEST_F(FastLacp, AnOverdueLacpduIsRepeatedOnlyOnABusyQueueAndUntilTheLongTimeout) {
    constexpr std::size_t busy = LacpRepeater::busy_burst;
    EXPECT_EQ(receive(other, busy, 5s), other) << "no partner has spoken yet";
    receive(lacpdu, 1, 10s);
    EXPECT_EQ(receive(other, busy, 11s), other);
    EXPECT_EQ(receive(other, busy - 1, 12s), other);
    for (std::chrono::milliseconds at = 12s; at < 97s; at += 2s) {
        EXPECT_EQ(receive(other, busy, at), lacpdu);
        EXPECT_EQ(receive(other, busy, at + 1s), other);
    }
    EXPECT_EQ(receive(other, busy, 100s), other);
}

}  // namespace
}  // namespace sluice::port::fast_lacp_test
