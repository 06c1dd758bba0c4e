#include "sluice/datapath/look_up.hpp"

#include <utility>

#include "sluice/datapath/tracking/denial.hpp"

namespace sluice::datapath {

using packet::HashKind;

void LookUp::run(Burst& burst, BurstMask packets) {
    if (burst.mode.origin != Burst::Origin::received) return;
    const std::size_t first = first_packet(packets), count = std::popcount(packets);
    if (!burst.mode.uses_cache) {
        capture_.note_lookup(burst, packets, eal::uncached_flag);
        if (has_cache_) return counters_.bypassed.add(count);
        burst.marks.uncounted = packets;
        return;
    }
    cache::Result* results =
        tracks_ ? &burst.entries[first] : reinterpret_cast<cache::Result*>(&burst.verdicts[first]);
    const BurstMask missed = cache_->find(burst.packets().subspan(first, count), clock_.flow_time, results)
                             << first;
    capture_.note_lookup(burst, missed, eal::missed_flag);
    burst.marks.uncounted = packets;
    burst.marks.hits = packets & ~missed;
    burst.marks.resolved = tracks_ ? take_denials(burst) : burst.marks.hits;
}

[[gnu::noinline]] BurstMask LookUp::take_denials(Burst& burst) const {
    BurstMask handles = 0;
#pragma GCC unroll 64
    for (std::ptrdiff_t i = burst_size - 1; i >= 0; --i)
        handles = handles * 2 + !Denial::is_in(burst.entries[i]);
    const BurstMask denials = burst.marks.hits & ~handles;
    const snapshot::Revision latest = revisions_.latest();
    BurstMask guarded = 0, outdated = 0;
    for_each_packet(denials, [&](std::size_t i) {
        const auto denial = std::bit_cast<Denial>(burst.entries[i]);
        burst.verdicts[i] = denial.verdict();
        burst.states[i] = denial.state();
        if (denial.verdict().may_be_overturned != 0) [[unlikely]]
            guarded |= bit_of(i);
        if (!denial.is_from(latest) && !denial.is_current(burst.summaries[i].key, revisions_)) [[unlikely]]
            outdated |= bit_of(i);
    });
    burst.marks.hits &= ~outdated;
    burst.marks.has_denial = denials & ~outdated;
    burst.marks.denied = burst.marks.has_denial & ~guarded;
    return burst.marks.has_denial;
}

void LookUp::hash(Burst& burst, std::uint64_t flags) const {
    const std::span summaries{burst.summaries.data(), burst.count};
    const std::uint64_t nic_hash_flag = nic_hash_flag_ & flags;
    if (nic_hash_flag == 0 && (hash_kind_ == HashKind::automatic || hash_kind_ == HashKind::crc32c)) {
#pragma GCC unroll 4
        for (packet::Summary& summary : summaries) summary.hash = packet::crc32c(summary.key);
        return;
    }
    for (std::size_t i = 0; i < summaries.size(); ++i) {
        const rte_mbuf* frame = burst.frames[i];
        summaries[i].hash = (frame->ol_flags & nic_hash_flag) != 0
                                ? packet::FlowHash{frame->hash.rss}
                                : packet::software_hash(hash_kind_, summaries[i].key);
    }
}

void LookUp::adopt(const snapshot::Snapshot& snapshot, cache::FlowCache& cache) {
    const cache::Spec& spec = snapshot.config->cache;
    cache_ = &cache;
    has_cache_ = has_slow_path_ || spec.policy != "none" || !spec.compare.empty();
    tracks_ = snapshot.connections != nullptr;
    hash_kind_ = snapshot.config->hash;
    // A NIC's hash leaves out parts of the key, and which depends on the NIC. So it can choose a cache set,
    // but cannot stand for the key.
    const bool use_nic = spec.verify && (hash_kind_ == HashKind::automatic || hash_kind_ == HashKind::rss);
    nic_hash_flag_ = use_nic ? RTE_MBUF_F_RX_RSS_HASH : 0;

    if (std::exchange(epoch_, snapshot.epoch) != snapshot.epoch) {
        revisions_.change_all(snapshot.revision);  // The cache is a new one.
    } else if (snapshot.revision != revisions_.latest()) {
        const bool is_next = static_cast<std::uint64_t>(snapshot.revision) ==
                             static_cast<std::uint64_t>(revisions_.latest()) + 1;
        forget_verdicts(is_next ? *snapshot.route_changes : all_routes_, snapshot.revision);
    }
}

void LookUp::forget_verdicts(const route::Changes& changes, snapshot::Revision revision) {
    if (!tracks_) {
        counters_.evicted.add(cache_->evict(changes));
        return revisions_.change_all(revision);
    }
    // Connections are too many to scan, so a tracked flow's verdict carries its revision instead.
    const auto lap = [](snapshot::Revision of) { return static_cast<std::uint64_t>(of) / Denial::revisions; };
    if (lap(revision) != lap(revisions_.latest())) cache_->evict(all_routes_);
    revisions_.change(changes, revision);
}

}  // namespace sluice::datapath
