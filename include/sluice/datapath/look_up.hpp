#pragma once

#include "sluice/counters/counters.hpp"
#include "sluice/datapath/reports/capture_tap.hpp"
#include "sluice/datapath/tracking/region_revisions.hpp"

namespace sluice::datapath {

/// The stage `look up`: asks the flow cache. It also keeps verdicts from outliving their routes.
class LookUp {
public:
    LookUp(const WorkerClock& clock, const CaptureTap& capture, counters::WorkerCounters& counters,
           bool has_slow_path)
        : clock_(clock), capture_(capture), counters_(counters), has_slow_path_(has_slow_path) {}

    void adopt(const snapshot::Snapshot& snapshot, cache::FlowCache& cache);

    /// False if nothing would use a packet's hash.
    [[nodiscard]] bool has_cache() const { return has_cache_; }
    [[nodiscard]] const RegionRevisions& revisions() const { return revisions_; }

    /// Gives the packets the hash that the cache in force goes by. A reload can change that, so the worker
    /// that looks a packet up is the one to hash it. `flags` has at least the mbuf flags of all the frames.
    void hash(Burst& burst, std::uint64_t flags) const;

    /// Gives each hit its verdict, or the entry that names its connection. `packets` are adjacent.
    void run(Burst& burst, BurstMask packets);

private:
    /// Returns the hits that have a verdict now.
    BurstMask take_denials(Burst& burst) const;
    void forget_verdicts(const route::Changes& changes, snapshot::Revision revision);

    const WorkerClock& clock_;
    const CaptureTap& capture_;
    counters::WorkerCounters& counters_;
    bool has_slow_path_;

    cache::FlowCache* cache_ = nullptr;
    bool has_cache_ = true;
    bool tracks_ = false;
    packet::HashKind hash_kind_{};
    std::uint64_t nic_hash_flag_ = 0;  ///< The mbuf flag that makes the NIC's hash usable, or zero.
    snapshot::Epoch epoch_{};
    RegionRevisions revisions_;
    const route::Changes all_routes_ = route::Changes::all();
};

}  // namespace sluice::datapath
