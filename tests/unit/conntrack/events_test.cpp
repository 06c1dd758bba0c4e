#include <algorithm>
#include <map>
#include <random>
#include <thread>

#include <gtest/gtest.h>

#include "sluice/conntrack/table.hpp"
#include "test_segment.hpp"

namespace sluice::conntrack {
namespace {

using namespace std::chrono_literals;

std::vector<Event> drain(EventRing& ring) {
    std::vector<Event> events;
    for (Event event{}; ring.pop({&event, 1}) == 1;) events.push_back(event);
    return events;
}

Opening opening_from_port(std::uint16_t port) {
    Tuple tuple = tcp_tuple();
    tuple.sport_be = packet::swap16(port);
    return {tuple, tuple};
}

TEST(Events, TellAConnectionsLifeFromTheMomentTheyAreFollowed) {
    using namespace packet;
    Table table{10, 1};
    table.start_counting();
    const Tuple inner = tcp_tuple(), outer = tcp_tuple("198.18.1.1");
    const Handle earlier = std::get<Handle>(Table::Session{table, {}, 0s}.open(opening_from_port(1)));
    Table::Session{table, {}, 0s}.count(earlier, 999);
    Table::Session{table, {}, 0s}.end(earlier);
    const auto ring = table.follow_events(16);

    const Handle opened = std::get<Handle>(
        Table::Session{table, {}, 1s}.open({.from = inner, .to = outer, .in = InterfaceId{7}}));
    ASSERT_EQ(opened.id(), earlier.id()) << "so that its counts have to start afresh";
    const auto send = [&](const Tuple& tuple, TestSegment segment, Time now) {
        Table::Session session{table, {}, now};
        session.track(session.find(tuple), segment.datagram());
        session.count(session.find(tuple), 40);
    };
    send(inner, {.flags = tcp_syn}, 1s);
    send(outer.reversed(), {.flags = tcp_syn | tcp_ack, .ack = 1}, 2s);
    send(inner, {.sequence = 1, .ack = 1}, 3s);
    send(inner, {.sequence = 1, .ack = 1, .length = 100}, 4s);
    EXPECT_FALSE(Table::Session(table, {}, 1h).find(outer.reversed()).is_set());

    using Counts = std::array<std::uint64_t, 2>;
    using Seen = std::tuple<Event::Kind, Time, Counts, Counts>;
    std::vector<Seen> seen;
    for (const Event& event : drain(*ring)) {
        seen.emplace_back(event.kind, event.time, event.usage.packets, event.usage.bytes);
        EXPECT_EQ(std::bit_cast<std::uint64_t>(event.handle), std::bit_cast<std::uint64_t>(opened));
        EXPECT_EQ(event.tuples, (std::array{inner, outer.reversed()}));
        EXPECT_EQ(event.start.time(), 1s);
        EXPECT_EQ(event.start.in(), InterfaceId{7});
    }
    EXPECT_EQ(seen, (std::vector<Seen>{{Event::Kind::opened, 1s, {0, 0}, {0, 0}},
                                       {Event::Kind::ended, 1h, {3, 1}, {120, 40}}}));
    EXPECT_EQ(ring->take_missed(), 0);
}

TEST(Events, EachReaderGetsThemAllAndNoneFromBeforeItCame) {
    Table table{10, 1};
    std::vector<std::shared_ptr<EventRing>> rings;
    while (auto ring = table.follow_events(8)) rings.push_back(std::move(ring));
    ASSERT_EQ(rings.size(), Table::most_event_readers);
    Table::Session{table, {}, 0s}.open(opening_from_port(1));
    rings[1].reset();
    Table::Session{table, {}, 0s}.open(opening_from_port(2));
    rings[1] = table.follow_events(8);
    Table::Session{table, {}, 0s}.open(opening_from_port(3));
    for (std::size_t i = 0; i < rings.size(); ++i) EXPECT_EQ(drain(*rings[i]).size(), i == 1 ? 1 : 3);
}

TEST(Events, DeletedConnectionsAreReportedAndTheirMemoryIsFreeAtOnce) {
    Table table{100, 1};
    const auto ring = table.follow_events(1024);
    for (unsigned round = 0; round < 3; ++round) {
        std::vector<Handle> handles;
        handles.reserve(100);
        for (std::uint16_t port = 0; port < 100; ++port)
            handles.push_back(std::get<Handle>(Table::Session{table, {}, 0s}.open(opening_from_port(port))));
        EXPECT_EQ(table.end(handles, 0s), 100);
        EXPECT_EQ(table.end(handles, 0s), 0);
        EXPECT_EQ(std::ranges::count(drain(*ring), Event::Kind::ended, &Event::kind), 100);
        EXPECT_EQ(table.extent(), 100);
    }
}

TEST(Events, AReaderThatFallsBehindLearnsHowManyItMissed) {
    Table table{100, 1};
    const auto reader = table.follow_events(8);
    EventRing& ring = *reader;
    for (std::uint16_t port = 0; port < 20; ++port)
        Table::Session{table, {}, 0s}.open(opening_from_port(port));
    EXPECT_EQ(table.counts().open, 20);
    EXPECT_EQ(drain(ring).size(), 7);
    EXPECT_EQ(ring.take_missed(), 13);
    Table::Session{table, {}, 0s}.open(opening_from_port(20));
    EXPECT_EQ(drain(ring).at(0).tuples[original].sport(), 20);
    EXPECT_EQ(ring.take_missed(), 0);
}

TEST(Events, KeepTheirOrderAndTheirCountWhileWorkersEndEachOthersConnections) {
    constexpr std::uint16_t workers = 3;
    for (const unsigned slots : {64U, 1U << 18}) {
        Table table{4, workers};
        const auto reader = table.follow_events(slots);
        EventRing& ring = *reader;
        std::atomic<unsigned> running = workers;
        std::vector<std::jthread> threads;
        threads.reserve(workers);
        for (std::uint16_t worker = 0; worker < workers; ++worker) {
            threads.emplace_back([&, worker] {
                std::mt19937 random{worker};
                for (unsigned step = 0; step < 40'000; ++step) {
                    Table::Session session{table, ThreadId{worker}, 0s};
                    const Opening opening = opening_from_port(random() % 6);
                    if (!session.end(session.find(opening.from.reversed()))) session.open(opening);
                }
                --running;
            });
        }
        std::map<std::uint64_t, Event::Kind> latest;
        std::uint64_t read = 0, missed = 0;
        for (bool is_last = false; !is_last; std::this_thread::yield()) {
            is_last = running == 0;
            for (const Event& event : drain(ring)) {
                const auto [entry, is_first] =
                    latest.try_emplace(std::bit_cast<std::uint64_t>(event.handle), event.kind);
                ASSERT_TRUE(is_first || (event.kind == Event::Kind::ended &&
                                         std::exchange(entry->second, event.kind) == Event::Kind::opened));
                ASSERT_EQ(event.tuples[reply], event.tuples[original].reversed());
                ++read;
            }
            missed += ring.take_missed();
        }
        const counters::ConntrackTotals counts = table.counts();
        EXPECT_GT(counts.opened, 1000);
        EXPECT_EQ(read + missed, 2 * counts.opened - counts.open);
        EXPECT_TRUE(slots == 64 || missed == 0) << "the large ring has room for every event";
    }
}

}  // namespace
}  // namespace sluice::conntrack
