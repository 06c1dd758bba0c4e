#pragma once

#include <array>
#include <vector>

#include "sluice/cache/flow_cache.hpp"
#include "sluice/route/bit_prefix.hpp"

namespace sluice::route {

/// The destinations whose routes a batch has changed. It matches the flows to them.
class Changes final : public cache::FlowFilter {
public:
    /// Every destination.
    static Changes all();

    void add(packet::Family family, BitRange range) {
        ranges_.at(static_cast<std::size_t>(family)).push_back(range);
    }
    /// Call between the last add() and the first matches().
    void finish();

    [[nodiscard]] bool matches(const packet::FlowKey& key) const override;
    [[nodiscard]] bool empty() const { return ranges_[0].empty() && ranges_[1].empty(); }
    [[nodiscard]] const std::vector<BitRange>& ranges(packet::Family family) const {
        return ranges_[static_cast<std::size_t>(family)];
    }

private:
    std::array<std::vector<BitRange>, 2> ranges_;
};

}  // namespace sluice::route
