#include "sluice/datapath/flow_hasher.hpp"

namespace sluice::datapath {

using packet::HashKind;

void FlowHasher::adopt(const snapshot::Snapshot& snapshot) {
    kind_ = snapshot.config->hash;
    // A NIC's hash leaves out parts of the key, and which depends on the NIC. So it can choose a cache set,
    // but cannot stand for the key.
    const bool use_nic =
        snapshot.config->cache.verify && (kind_ == HashKind::automatic || kind_ == HashKind::rss);
    nic_hash_flag_ = use_nic ? RTE_MBUF_F_RX_RSS_HASH : 0;
}

void FlowHasher::hash(Burst& burst, std::uint64_t flags) const {
    const std::span summaries{burst.summaries.data(), burst.count};
    const std::uint64_t nic_hash_flag = nic_hash_flag_ & flags;
    if (nic_hash_flag == 0 && (kind_ == HashKind::automatic || kind_ == HashKind::crc32c)) {
#pragma GCC unroll 4
        for (packet::Summary& summary : summaries) summary.hash = packet::crc32c(summary.key);
        return;
    }
    for (std::size_t i = 0; i < summaries.size(); ++i) {
        const rte_mbuf* frame = burst.frames[i];
        summaries[i].hash = (frame->ol_flags & nic_hash_flag) != 0
                                ? packet::FlowHash{frame->hash.rss}
                                : packet::software_hash(kind_, summaries[i].key);
    }
}

}  // namespace sluice::datapath
