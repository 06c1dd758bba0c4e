#include "support/wire_packet.hpp"
#include "two_ports.hpp"

namespace sluice::test {
namespace {

/// The cache holds a denial for one TCP flow, and the slow path has stalled. The rules accept a new
/// connection only with a TTL of 9.
class CachedDenial : public testing::Test {
protected:
    struct Segment {
        std::uint8_t tcp_flags;
        std::uint8_t ttl = 9;
    };

    void cache_denial_of(std::uint8_t tcp_flags) {
        send_burst({{tcp_flags, 64}});
        ASSERT_EQ(router_.settle().all.dropped(), 1);
        gate_.shut();
    }

    /// Returns when each segment has met its fate or waits in the miss queue.
    void send_burst(std::initializer_list<Segment> segments) {
        const packet::FlowKey key = flow("198.18.0.7", "192.0.2.1");
        const FiveTuple tuple{key.src(), key.dst(), 1000, 80, packet::Protocol::tcp};
        std::vector<Frame> frames;
        for (const auto& [tcp_flags, ttl] : segments)
            frames.push_back(WirePacket{.tuple = tuple, .ttl = ttl, .tcp_flags = tcp_flags}.frame());
        router_.send_burst(frames);
        sent_ += frames.size();
        router_.wait_until([&] {
            const counters::Totals totals = router_.dataplane().totals();
            return totals.received + totals.all.miss_queue_depth == sent_;
        });
    }

    counters::ConntrackTotals connections_at_end() {
        gate_.open();
        return router_.settle().connections.value();
    }

private:
    Gate gate_;
    RingRouter router_{two_ports("default_action: drop\nrules: [{state: new, ttl: 9}]"),
                       {.slow_path = 1, .slow_path_gate = gate_.keeper()}};
    std::size_t sent_ = 0;
};

TEST_F(CachedDenial, AResetDoesNotEndTheConnectionThatALaterPacketOpens) {
    cache_denial_of(packet::tcp_ack);
    send_burst({{packet::tcp_ack}, {packet::tcp_rst}});
    send_burst({{packet::tcp_ack}});
    const counters::ConntrackTotals connections = connections_at_end();
    EXPECT_EQ(connections.opened, 2);
    EXPECT_EQ(connections.open, 1);
}

TEST_F(CachedDenial, AResetEndsTheConnectionThatAnEarlierPacketOpens) {
    cache_denial_of(packet::tcp_rst);
    send_burst({{packet::tcp_syn}});
    send_burst({{packet::tcp_rst}});
    const counters::ConntrackTotals connections = connections_at_end();
    EXPECT_EQ(connections.opened, 1);
    EXPECT_EQ(connections.open, 0);
}

}  // namespace
}  // namespace sluice::test
