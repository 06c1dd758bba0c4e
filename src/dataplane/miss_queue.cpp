#include "sluice/dataplane/miss_queue.hpp"

#include <utility>

#include <rte_random.h>

namespace sluice::dataplane {
namespace {

/// The compiler would make this a prefetch for reading. A CPU without the instruction ignores it.
void prefetch_to_write(const auto* address) {
    asm("prefetchw %0" : : "m"(*reinterpret_cast<const char*>(address)));
}

}  // namespace

MissQueue::MissQueue(std::size_t capacity, bool pipelined)
    : capacity_(capacity),
      batches_(pipelined ? std::bit_ceil(capacity / burst_size + 2) : 2),
      buckets_(std::bit_ceil(std::max<std::size_t>(pipelined ? capacity / 4 : 0, 1024))),
      links_(batches_.size() * burst_size),
      filter_(buckets_.size()),
      followers_(capacity + 1),
      seed_(rte_rand()) {
    for (std::uint32_t i = 1; i < capacity; ++i) followers_[i].next = i + 1;
}

std::size_t MissQueue::filter_slot(packet::FlowHash hash) const {
    return (static_cast<std::uint64_t>(hash) * 0x9e3779b97f4a7c15 >> 32) & (filter_.size() - 1);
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
    return filter_[filter_slot(summary.hash)] >= oldest_ * burst_size &&
           find(summary.key, packet::keyed_hash(summary.key, seed_)) != 0;
}

MissQueue::Added MissQueue::add(rte_mbuf* frame, const packet::Summary& summary, Epoch epoch, Cycles now) {
    if (waiting_ == capacity_) return Added::no_room;
    const std::uint64_t hash = packet::keyed_hash(summary.key, seed_);
    if (const Request leader = find(summary.key, hash); leader != 0) {
        const std::uint32_t at = std::exchange(free_follower_, followers_[free_follower_].next);
        followers_[at] = {
            .summary = summary, .frame = frame, .request = static_cast<std::uint32_t>(leader % burst_size)};
        MissBatch& holder = batch(leader / burst_size);
        (holder.first_follower == 0 ? holder.first_follower : followers_[holder.last_follower].next) = at;
        holder.last_follower = at;
        ++waiting_;
        return Added::follower;
    }

    MissBatch& open = batch(open_);
    if (open_count_ == 0) {
        if (open_ - oldest_ == batches_.size()) return Added::no_room;
        open.opened_in = epoch;
        open.opened_at = now;
        open.first_follower = 0;
    }
    const Request request = open_ * burst_size + open_count_;
    links_[request & (links_.size() - 1)] = {std::exchange(buckets_[hash & (buckets_.size() - 1)], request),
                                             hash};
    filter_[filter_slot(summary.hash)] = request;
    // A slow-path lcore read the next batch last, and taking its lines back is slow.
    prefetch_to_write(&batch(open_ + 1).requests.summaries[open_count_]);
    if (open_count_ % 8 == 0) prefetch_to_write(&batch(open_ + 1).requests.frames[open_count_]);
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
