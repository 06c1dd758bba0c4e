#include "sluice/datapath/resolve.hpp"

#include <utility>

#include <rte_prefetch.h>

#include "sluice/arch/vector128.hpp"
#include "sluice/classify/resolve.hpp"

namespace sluice::datapath {

BurstMask Resolver::run(Burst& burst, BurstMask packets) {
    Burst::Marks& marks = burst.marks;
    const auto unresolved = [&] { return packets & ~marks.resolved & ~marks.later_fragments; };
    const BurstMask waiting =
        std::exchange(burst.mode.may_wait, false) ? defer(burst, packets, unresolved()) : 0;
    packets &= ~waiting;

    BurstMask coalesced = 0;
    if (const BurstMask now = unresolved(); now != 0 && tracks_) {
        coalesced = resolve_now<true>(burst, now);
    } else if (now != 0 && burst.mode.uses_cache) {
        coalesced = resolve_now<false>(burst, now);
    } else if (now != 0) {
        resolve_adjacent(burst, now);
    }

    const BurstMask uncounted = std::exchange(marks.uncounted, 0) & ~waiting;
    const std::size_t misses = std::popcount(uncounted & ~marks.hits & ~coalesced);
    counters_.hits.add(std::popcount(uncounted & marks.hits));
    counters_.coalesced.add(std::popcount(uncounted & coalesced));
    counters_.misses.add(misses);
    counters_.answered.add(misses);
    return packets;
}

template <bool Tracks>
[[gnu::noinline, gnu::flatten]] BurstMask Resolver::resolve_now(Burst& burst, BurstMask packets) {
    Burst::Marks& marks = burst.marks;
    // Open addressing, at most an eighth full: a request's position plus one. It lasts for one batch, so a
    // sender who aims at one slot gains nothing.
    std::array<std::uint8_t, 8 * burst_size> requests_by_hash;
    // GCC would clear it with `rep stos`, which is slow to start.
#pragma GCC unroll 32
    for (std::size_t at = 0; at < requests_by_hash.size(); at += sizeof(arch::Vector128))
        arch::store_vector(&requests_by_hash[at], arch::Vector128{});

    // The packets in `alone` never share a request. Two connections can have the same key after NAT and
    // different original destinations, which rules can test. Without the cache, packets have no hash to group
    // them by.
    const BurstMask alone = !Tracks ? 0 : burst.mode.uses_cache ? marks.tracked : packets;
    const packet::Summary* const routed = burst.routed();
    ByPacket<std::uint8_t> request_of;
    BurstMask first_of_flow = 0, opening = 0;
    std::size_t count = 0;
    for_each_packet(packets, [&](std::size_t i) {
        const packet::Summary& summary = routed[i];
        if ((alone & bit_of(i)) == 0) {
            const auto is_same = [&](std::size_t request) {
                return requests_[request].key == summary.key &&
                       (!Tracks || details_[request].state == burst.states[i]);
            };
            std::size_t slot = cache::Digest{summary.hash}.set(requests_by_hash.size());
            for (; requests_by_hash[slot] != 0; slot = (slot + 1) % requests_by_hash.size()) {
                request_of[i] = requests_by_hash[slot] - 1;
                if (is_same(request_of[i])) return;
            }
            requests_by_hash[slot] = count + 1;
        }
        if constexpr (Tracks) {
            burst.add_tracking_details(i, details_[count] = {});
            opening |= (marks.opening >> i & 1) << count;
        }
        first_of_flow |= bit_of(i);
        request_of[i] = count;
        requests_[count++] = summary;
    });

    const BurstMask has_dnat = classify::resolve(
        *tables_, {{requests_.data(), count}, Tracks ? details_.data() : nullptr, opening}, answers_.data());
    prefetch_rule_counters({answers_.data(), count});
    for_each_packet(packets, [&](std::size_t i) { burst.verdicts[i] = answers_[request_of[i]]; });
    for_each_packet(has_dnat != 0 ? packets : 0, [&](std::size_t i) {
        if ((has_dnat & bit_of(request_of[i])) != 0) burst.take_dnat(i, requests_[request_of[i]].key);
    });
    marks.resolved |= packets;
    marks.fresh |= first_of_flow;
    return packets & ~first_of_flow;
}

// Without the cache and tracking, no packet of the burst has a verdict, and none needs to be copied.
void Resolver::resolve_adjacent(Burst& burst, BurstMask packets) const {
    const std::size_t first = first_packet(packets), count = std::popcount(packets);
    classify::resolve(*tables_, {{&burst.summaries[first], count}}, &burst.verdicts[first]);
    prefetch_rule_counters({&burst.verdicts[first], count});
    burst.marks.resolved |= packets;
}

// The rules of cached flows have been counted lately, so their counters are in the CPU's caches already.
void Resolver::prefetch_rule_counters(std::span<const classify::Verdict> verdicts) const {
    constexpr std::size_t counters_in_near_caches = 1024;
    if (rule_counters_.size() <= counters_in_near_caches) return;
    for (const classify::Verdict& verdict : verdicts)
        rte_prefetch0(&rule_counters_[static_cast<std::size_t>(verdict.rule)]);
}

BurstMask Resolver::defer(Burst& burst, BurstMask packets, BurstMask unresolved) {
    if (slow_path_ != nullptr && tracks_) return queue_first_packets(burst, packets, unresolved);
    // With `verify: false` a packet can hit while an earlier one of its flow waits, because the hit is false
    // or the earlier packet was a SYN, which always misses. So hits are checked against the queue too.
    if (slow_path_ != nullptr) return slow_path_->add(burst, unresolved, verifies_ ? 0 : packets);
    if (unresolved == 0) return 0;
    if (burst.mode.may_gather && !tracks_ && gather(burst, unresolved)) return unresolved;
    release_gathered(true);
    return 0;
}

// A packet that has a connection is resolved in place, since it has already advanced that connection's state.
// It waits only if the other end has opened the connection while an earlier packet of its flow is in the
// queue, and is then tracked a second time, like a retransmission.
//
// A packet whose flow has a cached denial for another state is resolved in place too. If it waited, the
// flow's next packet could hit the cache and overtake it.
BurstMask Resolver::queue_first_packets(Burst& burst, BurstMask packets, BurstMask unresolved) {
    const Burst::Marks& marks = burst.marks;
    packets &= ~marks.later_fragments;
    // The later fragments in a burst need the verdict of their first at once.
    BurstMask missed = marks.first_fragments == 0 ? unresolved & ~marks.tracked & ~marks.has_denial : 0;
    // In a capture, a cached denial may be that of a reply, whose request is an earlier miss.
    if (burst.mode.lossless) missed |= packets & ~marks.tracked & ~before_first(missed, packets);

    // A flow has no packet in the queue if the cache names its open connection, or denies it outright.
    return slow_path_->add(burst, missed, packets & ~(marks.hits & marks.tracked) & ~marks.denied);
}

bool Resolver::gather(const Burst& burst, BurstMask missed) {
    static_assert(2 * Gathering::worthwhile_batch <= burst_size, "or the misses might not fit");
    if (std::cmp_greater_equal(std::popcount(missed), Gathering::worthwhile_batch)) return false;
    std::size_t count = gathered_count_;
    std::uint8_t tcp_flags = 0;
    for_each_packet(missed, [&](std::size_t i) {
        tcp_flags |= burst.summaries[i].tcp_flags;
        gathered_.summaries[count] = burst.summaries[i];
        gathered_.frames[count++] = burst.frames[i];
    });
    // Without keys a SYN misses even if its flow is in the cache, and the flow's next packet would not.
    if (!verifies_ && (tcp_flags & packet::tcp_syn) != 0) return false;
    if (std::exchange(gathered_count_, count) == 0) gathered_since_ = clock_.cycles;
    if (is_due()) release_gathered(true);
    return true;
}

void Resolver::release_gathered(bool may_fill_cache) {
    if (gathered_count_ == 0) return;
    gathered_.count = std::exchange(gathered_count_, 0);
    gathered_.begin({.origin = Burst::Origin::released, .uses_cache = may_fill_cache});
    gathered_.marks.uncounted = first_packets(gathered_.count);
    const std::uint64_t misses_before = counters_.misses.get();
    release_(gathered_);
    counters_.wait_cycles.add((counters_.misses.get() - misses_before) * (clock_.cycles - gathered_since_));
}

void Resolver::adopt(const snapshot::Snapshot& snapshot, const snapshot::WorkerState& state) {
    tables_ = snapshot.tables.get();
    rule_counters_ = *state.rules;
    tracks_ = snapshot.connections != nullptr;
    verifies_ = snapshot.config->cache.verify;
    if (slow_path_ != nullptr) slow_path_->adopt(snapshot);
}

void Resolver::discard(ExceptionPath& exceptions) {
    for (rte_mbuf* frame : std::span{gathered_.frames.data(), std::exchange(gathered_count_, 0)})
        exceptions.drop(frame, packet::Fate::shutdown);
    if (slow_path_ != nullptr) slow_path_->discard();
}

}  // namespace sluice::datapath
