#include "sluice/datapath/direct_path.hpp"

#include "sluice/cache/lanes.hpp"

namespace sluice::datapath {

void DirectPath::answer(const Burst& burst, cache::BurstMask missed, cache::Time now, Results& results) {
    if (missed == 0) return;
    // Open addressing, at most an eighth full: a request's position plus one. It lasts for one burst, so a
    // sender who aims at one slot gains nothing.
    std::array<std::uint8_t, 8 * burst_size> requests_by_hash;
    // GCC would clear it with `rep stos`, which is slow to start.
#pragma GCC unroll 32
    for (std::size_t at = 0; at < requests_by_hash.size(); at += sizeof(__m128i))
        cache::store_vector(&requests_by_hash[at], _mm_setzero_si128());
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
    cache_->fill({requests_.data(), count}, now, answers_.data());
    for_each_packet(missed, [&](std::size_t i) { results[i] = answers_[request_of[i]]; });

    counters_.misses.add(count);
    counters_.answered.add(count);
    counters_.coalesced.add(std::popcount(missed) - count);
}

void DirectPath::classify(std::span<const packet::Summary> packets, cache::Result* results) {
    tables_->classify(packets, verdicts_.data());
    std::memcpy(results, verdicts_.data(), packets.size() * sizeof(cache::Result));
}

}  // namespace sluice::datapath
