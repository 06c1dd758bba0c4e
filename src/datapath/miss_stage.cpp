#include "sluice/datapath/miss_stage.hpp"

#include <thread>
#include <utility>

namespace sluice::datapath {

MissStage::MissStage(std::size_t capacity, SlowPath& slow_path, const std::atomic<Phase>& phase,
                     const WorkerClock& clock, Egress& egress, ExceptionPath& exceptions,
                     counters::WorkerCounters& counters)
    : queue_(capacity),
      slow_path_(slow_path),
      phase_(phase),
      clock_(clock),
      egress_(egress),
      exceptions_(exceptions),
      counters_(counters) {}

cache::BurstMask MissStage::add(const Burst& burst, cache::BurstMask missed, cache::BurstMask all) {
    if (verified_) {
        enqueue(burst, missed);
    } else {
        // A hit on a digest alone may be another flow's, or come right after a SYN, which always misses. To
        // keep its flow in order, it queues behind any packet of that flow that waits.
        for_each_packet(all, [&](std::size_t i) {
            const cache::BurstMask bit = bit_of(i);
            if ((missed & bit) == 0 && !queue_.has_flow(burst.summaries[i])) return;
            missed |= bit;
            enqueue(burst, bit);
        });
    }
    return all & ~missed;
}

void MissStage::enqueue(const Burst& burst, cache::BurstMask missed) {
    while (missed != 0 && queue_.room() != 0) {
        const MissQueue::Added added = queue_.add(burst, missed, snapshot_->epoch, clock_.cycles);
        counters_.misses.add(added.requests);
        counters_.coalesced.add(added.followers);
        if (queue_.gathered() == burst_size) submit_batch();
        missed = added.rest;
    }
    for_each_packet(missed, [&](std::size_t i) {
        counters_.misses.add(1);
        exceptions_.drop(burst.frames[i], packet::Fate::miss_queue_full);
    });
}

[[gnu::noinline]] void MissStage::submit_batch() {
    MissBatch& batch = queue_.close();
    if (!slow_path_.submit(batch)) batch.answer(*snapshot_);
}

bool MissStage::poll(bool idle) {
    // While a batch is away the next one goes on filling, so a slow path that lags gets full batches.
    if (queue_.gathered() != 0 && queue_.oldest() == nullptr &&
        (idle || gathering_.is_due(queue_.gathered(), clock_.cycles - queue_.gathering_since()))) {
        submit_batch();
    }
    bool any = false;
    for (MissBatch* batch = nullptr; (batch = queue_.oldest()) != nullptr && batch->is_answered();
         any = true) {
        release(*batch);
    }
    counters_.miss_queue_depth.set(queue_.waiting());
    return any;
}

void MissStage::release(MissBatch& batch) {
    if (batch.answered_in != snapshot_->revision) batch.answer(*snapshot_);
    const Burst& requests = batch.requests;
    std::memcpy(verdicts_.data(), batch.verdicts.data(), sizeof verdicts_);
    // Requests from before a reload may carry another kind of hash than this cache's.
    if (batch.opened_in == snapshot_->epoch)
        cache_->fill(requests.packets(), clock_.flow_time, verdicts_.data());
    counters_.answered.add(requests.count);
    counters_.wait_cycles.add(requests.count * (eal::cycles_now() - batch.opened_at));

    egress_.apply_verdicts(requests, verdicts_, first_packets(requests.count));
    const auto send_followers = [this] {
        egress_.apply_verdicts(followers_, follower_verdicts_,
                               first_packets(std::exchange(followers_.count, 0)));
    };
    queue_.release_oldest([&](rte_mbuf* frame, const packet::Summary& summary, std::size_t request) {
        followers_.summaries[followers_.count] = summary;
        followers_.frames[followers_.count] = frame;
        follower_verdicts_[followers_.count] = verdicts_[request];
        if (++followers_.count == burst_size) send_followers();
    });
    send_followers();
}

bool MissStage::wait_for_oldest() {
    // A round trip for the few requests of the open batch would take longer than the answer.
    if (queue_.oldest() == nullptr) queue_.close().answer(*snapshot_);
    MissBatch& batch = *queue_.oldest();
    for (unsigned spins = 0; !batch.is_answered(); ++spins) {
        if (phase_.load(std::memory_order_relaxed) == Phase::ending) return false;
        constexpr unsigned spins_before_yielding = 256;
        spins < spins_before_yielding ? rte_pause() : std::this_thread::yield();
    }
    release(batch);
    return true;
}

std::size_t MissStage::wait_for_room(std::size_t count) {
    while (queue_.room() < count && queue_.waiting() != 0) {
        if (!wait_for_oldest()) return count;
    }
    return std::min(count, queue_.room());
}

void MissStage::drain() {
    while (queue_.waiting() != 0 && wait_for_oldest()) {
    }
}

void MissStage::discard() {
    const auto drop = [this](rte_mbuf* frame, auto&&...) { exceptions_.drop(frame, packet::Fate::shutdown); };
    if (queue_.gathered() != 0) queue_.close();
    while (const MissBatch* batch = queue_.oldest()) {
        for (std::size_t i = 0; i < batch->requests.count; ++i) drop(batch->requests.frames[i]);
        queue_.release_oldest(drop);
    }
    counters_.miss_queue_depth.set(0);
}

}  // namespace sluice::datapath
