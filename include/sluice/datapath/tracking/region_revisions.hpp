#pragma once

#include <algorithm>
#include <vector>

#include "sluice/snapshot/snapshot.hpp"

namespace sluice::datapath {

/// The last revision that may have changed a flow's verdict, by the region of its destination: an IPv4 /16 or
/// an IPv6 /32, of which several share a slot. Connections keep their own verdicts, and are too many to scan.
class RegionRevisions {
public:
    void change_all(snapshot::Revision revision) { all_ = latest_ = revision; }

    void change(const route::Changes& changes, snapshot::Revision revision) {
        latest_ = revision;
        for (const packet::Family family : {packet::Family::ipv4, packet::Family::ipv6}) {
            for (const route::BitRange& range : changes.ranges(family)) {
                const std::size_t first = region_of(family, route::word_of(range.first, 0));
                const std::size_t last = region_of(family, route::word_of(range.last, 0));
                if (last - first >= slots) return change_all(revision);
                for (std::size_t region = first; region <= last; ++region)
                    by_region_[region % slots] = revision;
            }
        }
    }

    [[nodiscard]] snapshot::Revision latest() const { return latest_; }
    [[nodiscard]] snapshot::Revision of(const packet::FlowKey& key) const {
        if (latest_ == all_) return all_;
        return std::max(all_, by_region_[region_of(key.family(), packet::load_be32(&key.dst_head)) % slots]);
    }

private:
    static constexpr std::size_t slots = 8192;

    static std::size_t region_of(packet::Family family, std::uint32_t first_word) {
        return family == packet::Family::ipv4 ? first_word >> 16 : first_word;
    }

    snapshot::Revision all_{};
    snapshot::Revision latest_{};
    std::vector<snapshot::Revision> by_region_{slots};
};

}  // namespace sluice::datapath
