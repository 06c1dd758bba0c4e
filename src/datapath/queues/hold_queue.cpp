#include "sluice/datapath/queues/hold_queue.hpp"

#include <utility>

#include <rte_random.h>

namespace sluice::datapath {
namespace {

/// As long as the host keeps asking for a neighbour (RFC 4861 section 7.2.2).
constexpr std::chrono::seconds longest_hold{3};

}  // namespace

HoldQueue::HoldQueue(const WorkerClock& clock, Release release, ExceptionPath& exceptions)
    : clock_(clock),
      release_(std::move(release)),
      exceptions_(exceptions),
      packets_(capacity),
      seed_(rte_rand()) {}

void HoldQueue::adopt(const snapshot::Snapshot& snapshot) {
    adjacencies_ = snapshot.adjacencies.get();
    const bool verdicts_hold = std::exchange(revision_, snapshot.revision) == snapshot.revision;
    // A packet may be pushed out before its turn, and its rule may be gone.
    for (std::size_t i = 0; !verdicts_hold && i < size_; ++i)
        packets_[(first_ + i) % capacity].verdict.rule = classify::RuleId::none;
    for (std::size_t left = size_; std::min(left, size_) != 0; left -= released_.count) {
        released_.begin({.origin = Burst::Origin::held});
        released_.count = std::min({left, size_, burst_size});
        const std::size_t first = first_;
        for (std::size_t i = 0; i < released_.count; ++i) {
            const HeldPacket& held = pop();
            released_.summaries[i] = held.parsed.summary;
            released_.frames[i] = held.parsed.frame;
            released_.deadlines[i] = held.deadline;
        }
        for (std::size_t i = 0; verdicts_hold && i < released_.count; ++i) {
            const HeldPacket& held = packets_[(first + i) % capacity];
            released_.take_decision(i, held.verdict, held.translation);
        }
        release_(released_);
    }
}

void HoldQueue::hold(const Burst& burst, std::size_t i) {
    const bool is_new = burst.mode.origin != Burst::Origin::held;
    HeldPacket held{.parsed = burst.parsed(i),
                    .verdict = burst.verdicts[i],
                    .neighbor = adjacencies_->neighbor(burst.verdicts[i].hop, burst.routed()[i].key),
                    .deadline = is_new ? clock_.cycles + eal::to_cycles(longest_hold) : burst.deadlines[i]};
    if ((burst.marks.translated & bit_of(i)) != 0) held.translation = burst.translation(i);
    if (count_for(held.neighbor) >= capacity_per_neighbor)
        return drop(held, packet::Fate::neighbor_queue_full);
    // A neighbour that is there answers at once, so the oldest packet is the least likely to leave.
    if (size_ == capacity) drop(pop(), packet::Fate::neighbor_queue_full);
    packets_[(first_ + size_++) % capacity] = held;
    ++count_for(held.neighbor);
    if (is_new) exceptions_.request_resolution(held.neighbor);
}

const HoldQueue::HeldPacket& HoldQueue::pop() {
    const HeldPacket& held = packets_[std::exchange(first_, (first_ + 1) % capacity)];
    --size_;
    --count_for(held.neighbor);
    return held;
}

void HoldQueue::drop(const HeldPacket& held, packet::Fate reason) {
    exceptions_.refuse(held.parsed, held.verdict.rule, {reason});
}

void HoldQueue::drop_until(eal::Cycles time) {
    while (size_ != 0 && packets_[first_].deadline <= time) drop(pop(), packet::Fate::no_neighbor);
}

}  // namespace sluice::datapath
