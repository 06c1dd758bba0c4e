#include "sluice/datapath/misses/miss_queue.hpp"

#include <deque>
#include <map>

#include <gtest/gtest.h>

#include "sluice/trace/random.hpp"

namespace sluice::datapath {
namespace {

/// A MissQueue beside a plain list of each flow's waiting packets. A packet's number is its length.
class CheckedQueue {
public:
    explicit CheckedQueue(std::size_t capacity) : queue_(capacity) {}

    /// Packets of flows below `flows` arrive, for as long as there is room.
    void receive(trace::Random& random, std::uint32_t flows) {
        Burst burst;
        for (packet::Summary& summary : burst.summaries) {
            summary.key.src_head = random.below(flows);
            summary.hash = packet::FlowHash{summary.key.src_head / 2};
            summary.ip_length = ++packets_;
            EXPECT_EQ(queue_.has_flow(summary), waiting_.contains(summary.key.src_head));
        }
        for (cache::BurstMask mask = random.bits(); mask != 0 && queue_.room() != 0;) mask = add(burst, mask);
    }

    void release() {
        if (queue_.oldest() == nullptr) queue_.close();
        const Requests& requests = queue_.oldest()->requests;
        for (const packet::Summary& summary : requests.packets()) leave(summary);
        queue_.release_oldest([&](rte_mbuf* /*frame*/, const packet::Summary& summary, std::size_t request) {
            EXPECT_EQ(summary.key, requests.summaries[request].key);
            leave(summary);
        });
    }

    void drain() {
        while (queue_.waiting() != 0) release();
        EXPECT_TRUE(waiting_.empty());
    }

private:
    cache::BurstMask add(const Burst& burst, cache::BurstMask mask) {
        const std::size_t flows_before = waiting_.size();
        const MissQueue::Added added = queue_.add(burst, mask, snapshot::Epoch{}, 0);
        for_each_packet(mask & ~added.rest, [&](std::size_t i) {
            waiting_[burst.summaries[i].key.src_head].push_back(burst.summaries[i].ip_length);
        });
        EXPECT_EQ(added.requests, waiting_.size() - flows_before);
        EXPECT_EQ(added.requests + added.followers, std::popcount(mask & ~added.rest));
        if (queue_.gathered() == burst_size) queue_.close();
        return added.rest;
    }

    void leave(const packet::Summary& summary) {
        std::deque<std::uint16_t>& packets = waiting_.at(summary.key.src_head);
        EXPECT_EQ(summary.ip_length, packets.front());
        packets.pop_front();
        if (packets.empty()) waiting_.erase(summary.key.src_head);
    }

    MissQueue queue_;
    std::map<std::uint32_t, std::deque<std::uint16_t>> waiting_;
    std::uint16_t packets_ = 0;
};

// The longest queue holds more batches than its filter's byte can number.
TEST(MissQueue, AsksOnceForEachWaitingFlowAndKeepsItsOrder) {
    for (const std::uint32_t capacity : {5, 100, 20'000}) {
        CheckedQueue queue{capacity};
        trace::Random random{capacity};
        for (int round = 0; round < 3000 && !HasFailure(); ++round) {
            queue.receive(random, 10 * capacity);
            if (random.below(4) == 0) queue.release();
        }
        queue.drain();
    }
}

}  // namespace
}  // namespace sluice::datapath
