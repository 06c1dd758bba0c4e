#include "sluice/datapath/misses/slow_path_client.hpp"

#include <thread>
#include <utility>

namespace sluice::datapath {

SlowPathClient::SlowPathClient(std::size_t capacity, SlowPath& slow_path, const std::atomic<Phase>& phase,
                               const WorkerClock& clock, Release release, ExceptionPath& exceptions,
                               counters::WorkerCounters& counters)
    : queue_(capacity),
      slow_path_(slow_path),
      phase_(phase),
      clock_(clock),
      release_(std::move(release)),
      exceptions_(exceptions),
      counters_(counters) {}

BurstMask SlowPathClient::add(const Burst& burst, BurstMask missed, BurstMask may_overtake) {
    BurstMask unqueued = missed;
    for_each_packet(missed != 0 || has_waiting() ? may_overtake & ~missed : 0, [&](std::size_t i) {
        // An earlier packet of this burst may be of the same flow.
        enqueue(burst, unqueued & first_packets(i));
        unqueued &= ~first_packets(i);
        if (!queue_.has_flow(burst.summaries[i])) return;
        unqueued |= bit_of(i);
        missed |= bit_of(i);
    });
    enqueue(burst, unqueued);
    return missed;
}

void SlowPathClient::enqueue(const Burst& burst, BurstMask missed) {
    // The connections of a capture open in its order, so that they get the same ports in every mode.
    const bool coalesces = !(burst.mode.lossless && snapshot_->connections);
    while (missed != 0 && queue_.room() != 0) {
        const MissQueue::Added added = queue_.add(burst, missed, snapshot_->epoch, clock_.cycles, coalesces);
        counters_.misses.add(added.requests);
        counters_.coalesced.add(added.followers);
        if (queue_.gathered() == burst_size) submit_batch();
        missed = added.rest;
    }
    for_each_packet(missed, [&](std::size_t i) {
        counters_.misses.add(1);
        exceptions_.drop(burst.parsed(i), packet::Fate::miss_queue_full);
    });
}

[[gnu::noinline]] void SlowPathClient::submit_batch() {
    MissBatch& batch = queue_.close();
    if (!slow_path_.submit(batch)) batch.answer(*snapshot_);
}

bool SlowPathClient::poll(bool idle) {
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

void SlowPathClient::release(MissBatch& batch) {
    if (batch.answered_in != snapshot_->revision) batch.answer(*snapshot_);
    const Requests& requests = batch.requests;
    counters_.answered.add(requests.count);
    counters_.wait_cycles.add(requests.count * (eal::cycles_now() - batch.opened_at));

    // Requests from before a reload may carry another kind of hash than this cache's.
    const Burst::Mode mode{.origin = Burst::Origin::released,
                           .uses_cache = batch.opened_in == snapshot_->epoch};
    ByPacket<std::uint8_t> request_of;
    std::size_t count = 0;
    const auto add_packet = [&](rte_mbuf* frame, const packet::Summary& summary, std::size_t request) {
        released_.summaries[count] = summary;
        released_.frames[count] = frame;
        released_.verdicts[count] = batch.verdicts[request];
        released_.states[count] = requests.states[request];
        request_of[count++] = request;
    };
    const auto release_packets = [&](bool are_requests) {
        released_.count = std::exchange(count, 0);
        released_.begin(mode);
        released_.marks.resolved = first_packets(released_.count);
        if (are_requests) released_.marks.fresh = released_.marks.resolved;
        for (std::size_t i = 0; batch.has_dnat != 0 && i < released_.count; ++i)
            if ((batch.has_dnat & bit_of(request_of[i])) != 0)
                released_.take_dnat(i, batch.routed[request_of[i]].key);
        if (released_.count != 0) release_(released_);
    };

    for (std::size_t i = 0; i < requests.count; ++i) add_packet(requests.frames[i], requests.summaries[i], i);
    release_packets(true);
    queue_.release_oldest([&](rte_mbuf* frame, const packet::Summary& summary, std::size_t request) {
        add_packet(frame, summary, request);
        if (count == burst_size) release_packets(false);
    });
    release_packets(false);
}

bool SlowPathClient::wait_for_oldest() {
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

std::size_t SlowPathClient::wait_for_room(std::size_t count) {
    while (queue_.room() < count && queue_.waiting() != 0) {
        if (!wait_for_oldest()) return count;
    }
    return std::min(count, queue_.room());
}

void SlowPathClient::drain() {
    while (queue_.waiting() != 0 && wait_for_oldest()) {
    }
}

void SlowPathClient::discard() {
    const auto drop = [this](rte_mbuf* frame, auto&&...) { exceptions_.drop(frame, packet::Fate::shutdown); };
    if (queue_.gathered() != 0) queue_.close();
    while (const MissBatch* batch = queue_.oldest()) {
        for (std::size_t i = 0; i < batch->requests.count; ++i) drop(batch->requests.frames[i]);
        queue_.release_oldest(drop);
    }
    counters_.miss_queue_depth.set(0);
}

}  // namespace sluice::datapath
