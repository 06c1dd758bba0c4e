#include "sluice/datapath/misses/miss_queue.hpp"

#include <utility>

#include <rte_prefetch.h>
#include <rte_random.h>

#include "sluice/arch/prefetch.hpp"
#include "sluice/classify/resolve.hpp"

namespace sluice::datapath {
namespace {

/// Starts to take part of a batch back from the slow-path lcore that read it last, which is slow.
void reclaim(const Requests& requests, std::size_t begin, std::size_t end) {
    for (std::size_t i = begin; i < end; ++i) {
        arch::prefetch_to_write(&requests.summaries[i]);
        if (i % 8 == 0) arch::prefetch_to_write(static_cast<const void*>(&requests.frames[i]));
    }
}

/// `last` is one less than a power of two.
std::size_t filter_slot(packet::FlowHash hash, std::size_t last) {
    return (static_cast<std::uint64_t>(hash) * 0x9e3779b97f4a7c15 >> 32) & last;
}

}  // namespace

void MissBatch::answer(const snapshot::Snapshot& snapshot) {
    const std::size_t count = requests.count;
    if (snapshot.connections) {
        ByPacket<config::Details> details;
        BurstMask opening = 0;
        for (std::size_t i = 0; i < count; ++i) {
            routed[i] = requests.summaries[i];
            details[i].state = requests.states[i];
            details[i].before_nat = &requests.summaries[i].key;
            opening |= BurstMask{requests.states[i] == config::ConnectionState::unanswered} << i;
        }
        has_dnat = classify::resolve(*snapshot.tables, {{routed.data(), count}, details.data(), opening},
                                     verdicts.data());
    } else {
        has_dnat = classify::resolve(*snapshot.tables, {{requests.summaries.data(), count}}, verdicts.data());
    }
    answered_in = snapshot.revision;
    answered.store(true, std::memory_order_release);
}

MissQueue::MissQueue(std::size_t capacity)
    : capacity_(capacity),
      batches_(std::bit_ceil(capacity / burst_size + 2)),
      buckets_(std::bit_ceil(std::max<std::size_t>(capacity / 4, 1024))),
      links_(batches_.size() * burst_size),
      filter_(buckets_.size()),
      followers_(capacity + 1),
      seed_(rte_rand()) {
    for (std::uint32_t i = 1; i < capacity; ++i) followers_[i].next = i + 1;
}

MissQueue::Request MissQueue::find(const packet::FlowKey& key, std::uint64_t hash) const {
    for (Request request = buckets_[hash & (buckets_.size() - 1)]; request >= oldest_ * burst_size;) {
        const ChainLink& link = links_[request & (links_.size() - 1)];
        const MissBatch& holder = batches_[request / burst_size & (batches_.size() - 1)];
        if (link.hash == hash && holder.requests.summaries[request % burst_size].key == key) return request;
        request = link.earlier;
    }
    return 0;
}

bool MissQueue::has_flow(const packet::Summary& summary) const {
    const auto newest = static_cast<std::uint8_t>(filter_[filter_slot(summary.hash, filter_.size() - 1)]);
    return static_cast<std::uint8_t>(newest - oldest_) <= open_ - oldest_ &&
           find(summary.key, packet::keyed_hash(summary.key, seed_)) != 0;
}

[[gnu::noinline]] bool MissQueue::follow(rte_mbuf* frame, const packet::Summary& summary,
                                         std::uint64_t hash) {
    const Request leader = find(summary.key, hash);
    if (leader == 0) return false;
    const std::uint32_t at = std::exchange(free_follower_, followers_[free_follower_].next);
    followers_[at] = {
        .summary = summary, .frame = frame, .request = static_cast<std::uint32_t>(leader % burst_size)};
    MissBatch& holder = batch(leader / burst_size);
    (holder.first_follower == 0 ? holder.first_follower : followers_[holder.last_follower].next) = at;
    holder.last_follower = at;
    return true;
}

// Locals for members, so that the loops keep them in registers. The first fetches the buckets for the second.
MissQueue::Added MissQueue::add(const Burst& burst, BurstMask mask, snapshot::Epoch epoch, eal::Cycles now,
                                bool coalesces) {
    const std::size_t most = std::min(room(), burst_size - open_count_);
    const std::size_t last_bucket = buckets_.size() - 1;
    const std::uint64_t seed = seed_;
    Request* const buckets = buckets_.data();
    std::array<std::uint64_t, burst_size> hashes;
    std::array<std::uint8_t, burst_size> positions;
    std::size_t taken = 0;
    for (; mask != 0 && taken < most; mask &= mask - 1, ++taken) {
        positions[taken] = std::countr_zero(mask);
        hashes[taken] = packet::keyed_hash(burst.summaries[positions[taken]].key, seed);
        rte_prefetch0(&buckets[hashes[taken] & last_bucket]);
    }

    MissBatch& open = batch(open_);
    if (open_count_ == 0) {
        open.opened_in = epoch;
        open.opened_at = now;
        open.first_follower = 0;
    }
    const Request first_waiting = oldest_ * burst_size;
    const Request first_open = open_ * burst_size;
    ChainLink* const links = &links_[first_open & (links_.size() - 1)];
    BatchByte* const filter = filter_.data();
    std::size_t count = open_count_;
    for (std::size_t k = 0; k < taken; ++k) {
        const packet::Summary& summary = burst.summaries[positions[k]];
        rte_mbuf* frame = burst.frames[positions[k]];
        Request& newest = buckets[hashes[k] & last_bucket];
        if (newest >= first_waiting && coalesces && follow(frame, summary, hashes[k])) continue;
        links[count] = {std::exchange(newest, first_open + count), hashes[k]};
        filter[filter_slot(summary.hash, last_bucket)] = static_cast<BatchByte>(first_open / burst_size);
        open.requests.summaries[count] = summary;
        open.requests.states[count] = burst.states[positions[k]];
        open.requests.frames[count++] = frame;
    }
    reclaim(batch(open_ + 1).requests, open_count_, count);
    const std::size_t requests = count - open_count_;
    open_count_ = count;
    waiting_ += taken;
    return {requests, taken - requests, mask};
}

MissBatch& MissQueue::close() {
    MissBatch& closed = batch(open_++);
    closed.requests.count = std::exchange(open_count_, 0);
    closed.answered.store(false, std::memory_order_relaxed);
    return closed;
}

}  // namespace sluice::datapath
