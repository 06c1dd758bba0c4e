#include "sluice/dataplane/miss_queue.hpp"

#include <utility>

#include <rte_random.h>

namespace sluice::dataplane {

MissQueue::MissQueue(std::size_t capacity, bool pipelined)
    : capacity_(capacity),
      batches_(pipelined ? std::bit_ceil(capacity / burst_size + 2) : 2),
      buckets_(std::bit_ceil(std::max<std::size_t>(pipelined ? capacity : 0, 1024))),
      earlier_(batches_.size() * burst_size),
      filter_(buckets_.size()),
      followers_(capacity + 1),
      seed_(rte_rand()) {
    for (std::uint32_t i = 1; i < capacity; ++i) followers_[i].next = i + 1;
}

std::size_t MissQueue::bucket_of(const packet::FlowKey& key) const {
    return packet::keyed_hash(key, seed_) & (buckets_.size() - 1);
}

std::size_t MissQueue::filter_slot(packet::FlowHash hash) const {
    return (static_cast<std::uint64_t>(hash) * 0x9e3779b97f4a7c15 >> 32) & (filter_.size() - 1);
}

MissQueue::Request MissQueue::find(const packet::FlowKey& key, std::size_t bucket) const {
    for (Request request = buckets_[bucket]; request >= oldest_ * burst_size;
         request = earlier_[request & (earlier_.size() - 1)]) {
        const MissBatch& holder = batches_[request / burst_size & (batches_.size() - 1)];
        if (holder.requests.summaries[request % burst_size].key == key) return request;
    }
    return 0;
}

bool MissQueue::has_flow(const packet::Summary& summary) const {
    return filter_[filter_slot(summary.hash)] >= oldest_ * burst_size &&
           find(summary.key, bucket_of(summary.key)) != 0;
}

MissQueue::Added MissQueue::add(rte_mbuf* frame, const packet::Summary& summary, Epoch epoch, Cycles now) {
    if (waiting_ == capacity_) return Added::no_room;
    const std::size_t bucket = bucket_of(summary.key);
    if (const Request leader = find(summary.key, bucket); leader != 0) {
        const std::uint32_t at = std::exchange(free_follower_, followers_[free_follower_].next);
        followers_[at] = {
            .summary = summary, .frame = frame, .request = static_cast<std::uint32_t>(leader % burst_size)};
        MissBatch& holder = batch(leader / burst_size);
        (holder.first_follower == 0 ? holder.first_follower : followers_[holder.last_follower].next) = at;
        holder.last_follower = at;
        ++waiting_;
        return Added::follower;
    }

    // An empty queue starts again from the first batch, which the CPU still has in its cache.
    if (waiting_ == 0) oldest_ = open_ = ((open_ - 1) | (batches_.size() - 1)) + 1;
    MissBatch& open = batch(open_);
    if (open_count_ == 0) {
        if (open_ - oldest_ == batches_.size()) return Added::no_room;
        open.opened_in = epoch;
        open.opened_at = now;
        open.first_follower = 0;
    }
    const Request request = open_ * burst_size + open_count_;
    earlier_[request & (earlier_.size() - 1)] = std::exchange(buckets_[bucket], request);
    filter_[filter_slot(summary.hash)] = request;
    open.requests.summaries[open_count_] = summary;
    open.requests.frames[open_count_++] = frame;
    ++waiting_;
    return Added::request;
}

MissBatch& MissQueue::close() {
    MissBatch& closed = batch(open_++);
    closed.requests.count = std::exchange(open_count_, 0);
    closed.answered.store(false, std::memory_order_relaxed);
    return closed;
}

}  // namespace sluice::dataplane
