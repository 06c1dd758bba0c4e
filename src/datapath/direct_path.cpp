#include "sluice/datapath/direct_path.hpp"

#include <utility>

#include "sluice/arch/vector128.hpp"
#include "sluice/cache/lanes.hpp"

namespace sluice::datapath {

void DirectPath::adopt(const snapshot::Snapshot& snapshot, cache::FlowCache& cache) {
    tables_ = snapshot.tables.get();
    cache_ = &cache;
    verified_ = snapshot.config->cache.verify;
    if (waiting_.count == 0) return;
    // They stay out of the cache, which may now have another kind of hash, or hold connections.
    classify(waiting_.packets(), waiting_results_.data());
    counters_.misses.add(waiting_.count);
    counters_.answered.add(waiting_.count);
    send_waiting();
}

void DirectPath::answer(const Burst& burst, cache::BurstMask missed, Results& results) {
    if (missed == 0) return;
    release();
    classify_and_fill(burst, missed, results);
}

bool DirectPath::gather(const Burst& burst, cache::BurstMask missed) {
    static_assert(2 * Gathering::worthwhile_batch <= burst_size, "or the misses might not fit");
    if (std::cmp_greater_equal(std::popcount(missed), Gathering::worthwhile_batch)) return false;
    std::size_t count = waiting_.count;
    std::uint8_t tcp_flags = 0;
    for_each_packet(missed, [&](std::size_t i) {
        tcp_flags |= burst.summaries[i].tcp_flags;
        waiting_.summaries[count] = burst.summaries[i];
        waiting_.frames[count++] = burst.frames[i];
    });
    // Without keys a SYN misses even if its flow is in the cache, and the flow's next packet would not.
    if (!verified_ && (tcp_flags & packet::tcp_syn) != 0) return false;
    if (std::exchange(waiting_.count, count) == 0) waiting_since_ = clock_.cycles;
    if (is_due()) release();
    return true;
}

void DirectPath::answer_uncached(std::span<const packet::Summary> packets, cache::Result* results) {
    release();
    classify(packets, results);
}

void DirectPath::discard(ExceptionPath& exceptions) {
    for (rte_mbuf* frame : std::span{waiting_.frames.data(), std::exchange(waiting_.count, 0)})
        exceptions.drop(frame, packet::Fate::shutdown);
}

void DirectPath::release() {
    if (waiting_.count == 0) return;
    const std::size_t flows = classify_and_fill(waiting_, first_packets(waiting_.count), waiting_results_);
    counters_.wait_cycles.add(flows * (clock_.cycles - waiting_since_));
    send_waiting();
}

void DirectPath::send_waiting() {
    egress_.apply_verdicts(waiting_, waiting_results_, first_packets(waiting_.count));
    waiting_.count = 0;
}

std::size_t DirectPath::classify_and_fill(const Burst& burst, cache::BurstMask missed, Results& results) {
    // Open addressing, at most an eighth full: a request's position plus one. It lasts for one batch, so a
    // sender who aims at one slot gains nothing.
    std::array<std::uint8_t, 8 * burst_size> requests_by_hash;
    // GCC would clear it with `rep stos`, which is slow to start.
#pragma GCC unroll 32
    for (std::size_t at = 0; at < requests_by_hash.size(); at += sizeof(arch::Vector128))
        arch::store_vector(&requests_by_hash[at], arch::Vector128{});
    std::array<std::uint8_t, burst_size> request_of;
    std::size_t count = 0;
    for_each_packet(missed, [&](std::size_t i) {
        const packet::Summary& summary = burst.summaries[i];
        std::size_t slot = cache::Digest{summary.hash}.set(requests_by_hash.size());
        while (requests_by_hash[slot] != 0 && requests_[requests_by_hash[slot] - 1].key != summary.key)
            slot = (slot + 1) % requests_by_hash.size();
        if (requests_by_hash[slot] == 0) {
            requests_[count++] = summary;
            requests_by_hash[slot] = count;
        }
        request_of[i] = requests_by_hash[slot] - 1;
    });
    classify({requests_.data(), count}, answers_.data());
    egress_.prefetch_counters(answers_, first_packets(count));
    cache_->fill({requests_.data(), count}, clock_.flow_time, answers_.data());
    for_each_packet(missed, [&](std::size_t i) { results[i] = answers_[request_of[i]]; });

    counters_.misses.add(count);
    counters_.answered.add(count);
    counters_.coalesced.add(std::popcount(missed) - count);
    return count;
}

void DirectPath::classify(std::span<const packet::Summary> packets, cache::Result* results) {
    tables_->classify(packets, verdicts_.data());
    std::memcpy(results, verdicts_.data(), packets.size() * sizeof(cache::Result));
}

}  // namespace sluice::datapath
