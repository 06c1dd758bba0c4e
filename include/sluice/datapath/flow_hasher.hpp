#pragma once

#include "sluice/datapath/burst.hpp"
#include "sluice/snapshot/snapshot.hpp"

namespace sluice::datapath {

/// Gives packets the hash that the cache in force goes by. A reload can change that, so the worker that looks
/// a packet up is the one to hash it.
class FlowHasher {
public:
    void adopt(const snapshot::Snapshot& snapshot);

    /// `flags` has at least the mbuf flags of all the burst's frames.
    void hash(Burst& burst, std::uint64_t flags) const;

private:
    packet::HashKind kind_{};
    std::uint64_t nic_hash_flag_ = 0;  ///< The mbuf flag that makes the NIC's hash usable, or zero.
};

}  // namespace sluice::datapath
