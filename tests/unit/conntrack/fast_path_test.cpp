#include <random>

#include <gtest/gtest.h>

#include "support/lockstep_connection.hpp"
#include "test_segment.hpp"

namespace sluice::conntrack {
namespace {

using namespace std::chrono_literals;

/// Makes segments that mostly fit a connection, and otherwise lie at the edges of its windows.
class RandomSegments {
public:
    explicit RandomSegments(std::uint32_t seed) : random_(seed) {}

    bool one_in(unsigned n) { return random_() % n == 0; }
    template <class T>
    T pick(std::initializer_list<T> list) {
        return list.begin()[random_() % list.size()];
    }

    TestSegment next(const Connection& connection, Direction direction) {
        const TcpSide &sender = connection.sides[direction], &receiver = connection.sides[other(direction)];
        TestSegment segment{.flags = flags_for(connection.tcp_state, direction),
                            .sequence = sender.max_window == 0 ? any_number() : std::uint32_t{sender.end},
                            .ack = receiver.end,
                            .window = pick<std::uint16_t>({0, 1, 1000, 1000, 30'000, 65'535, 65'535, 65'535}),
                            .length = pick<std::uint16_t>({0, 0, 0, 0, 1, 100, 1460, 65'000})};
        if (!one_in(4)) segment.scale = pick<std::uint8_t>({0, 7, 14, 14, 15});
        if (one_in(4)) {
            segment.sequence =
                near({sender.end, sender.max_end, sender.end - receiver.max_window, receiver.max_ack});
            if (one_in(2)) segment.sequence -= segment.length;
        }
        if (one_in(4))
            segment.ack =
                near({receiver.end, receiver.last_end, sender.max_ack, receiver.end - sender.max_window,
                      receiver.end - min_ack_window, receiver.max_end - segment.window});
        return segment;
    }

private:
    std::uint32_t any_number() { return one_in(2) ? random_() : near({0}); }

    /// Sequence numbers that are half of their range apart have no order.
    std::uint32_t near(std::initializer_list<std::uint32_t> edges) {
        return pick(edges) + pick({0, 0, 0, 1, -1, 500, -500}) + (one_in(8) ? 1U << 31 : 0);
    }

    unsigned flags_for(TcpState state, Direction direction) {
        using namespace packet;
        if (one_in(64)) return random_() % 256;
        if (one_in(24))
            return pick<unsigned>(
                {tcp_syn, tcp_syn, tcp_syn | tcp_ack, tcp_syn | tcp_ack, tcp_fin | tcp_ack, tcp_rst});
        if (state == TcpState::none && !one_in(3)) return tcp_syn;
        if (state == TcpState::syn_sent && direction == reply) return tcp_syn | tcp_ack;
        return tcp_ack | (one_in(4) ? tcp_psh : 0);
    }

    std::mt19937 random_;
};

TEST(ConntrackFastPath, LeavesATcpConnectionAsTheGeneralTrackerDoes) {
    unsigned segments = 0, fast = 0, fast_and_unanswered = 0;
    for (std::uint32_t seed = 0; seed < 10'000; ++seed) {
        RandomSegments random{seed};
        test::LockstepConnection both;
        Time now = 1h;
        both.reset(tcp_tuple(), tcp_tuple(random.one_in(2) ? "198.18.0.2" : "198.18.1.1"), now);
        const unsigned first_reply = random.pick({1, 1, 1, 10});
        for (unsigned step = 0; step < 60; ++step, ++segments) {
            const Direction direction = step >= first_reply && random.one_in(2) ? reply : original;
            TestSegment segment = random.next(both.general(), direction);
            Datagram datagram = segment.datagram();
            if (random.one_in(32)) datagram.transport = datagram.transport.first(random.pick({19, 20}));
            if (random.one_in(64)) segment.header[packet::tcp::data_offset] = random.pick({0x40, 0xf0});
            now += random.pick<Time>({0s, 1ms, 9ms, 11ms, 1s});
            const Effect effect = both.track(direction, datagram, now);
            ASSERT_EQ(both.difference(), "") << "seed " << seed << ", step " << step;
            if (effect == Effect::ends || effect == Effect::reopens) break;
            fast += both.took_fast_path();
            fast_and_unanswered += both.took_fast_path() && !both.general().has(Connection::replied);
        }
    }
    EXPECT_GT(fast, segments / 10);
    EXPECT_GT(fast_and_unanswered, segments / 400);
}

// Data that runs past the end of a window makes the tracker assume a larger one.
TEST(ConntrackFastPath, AgreesAfterAHostHasOverrunItsWindowForLong) {
    using namespace packet;
    test::LockstepConnection both;
    both.reset(tcp_tuple(), tcp_tuple(), 0s);
    const auto send = [&](Direction direction, TestSegment segment) {
        return both.track(direction, segment.datagram(), 0s) != Effect::invalid && both.difference().empty();
    };
    ASSERT_TRUE(send(original, {.flags = tcp_syn}) && send(reply, {.flags = tcp_syn | tcp_ack, .ack = 1}));
    for (std::uint32_t round = 0, sequence = 1; round < 40'000; ++round) {
        ASSERT_TRUE(send(original, {.sequence = sequence, .ack = 1, .length = 65'000})) << round;
        sequence += 65'000;
        ASSERT_TRUE(send(reply, {.sequence = 1, .ack = sequence})) << round;
    }
}

TEST(ConntrackFastPath, LeavesAUdpConnectionAsTheGeneralTrackerDoes) {
    const auto tuple_from = [](const char* client) { return plain_tuple(test::flow(client, "192.0.2.1")); };
    unsigned fast = 0;
    for (std::uint32_t seed = 0; seed < 200; ++seed) {
        RandomSegments random{seed};
        test::LockstepConnection both;
        Time now = 1h;
        both.reset(tuple_from("198.18.0.2"), tuple_from(seed % 2 == 0 ? "198.18.0.2" : "198.18.1.1"), now);
        for (unsigned step = 0; step < 20; ++step) {
            std::array<std::uint8_t, 8> header{0, 0, 0,
                                               0, 0, random.pick<std::uint8_t>({7, 8, 20, 20, 20, 21})};
            now += random.pick<Time>({0s, 9ms, 11ms, 1s});
            both.track(random.one_in(4) ? reply : original, {nullptr, header, 20, random.one_in(4)}, now);
            ASSERT_EQ(both.difference(), "") << "seed " << seed << ", step " << step;
            fast += both.took_fast_path();
        }
    }
    EXPECT_GT(fast, 2000);
}

}  // namespace
}  // namespace sluice::conntrack
