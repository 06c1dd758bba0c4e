#pragma once

#include <span>
#include <vector>

#include "sluice/cache/burst_mask.hpp"
#include "sluice/eal/heap_vector.hpp"
#include "sluice/packet/parse.hpp"
#include "sluice/rules/nodes.hpp"

namespace sluice::rules {

/// What the block of nodes is measured in.
struct alignas(64) CacheLine {
    std::array<std::byte, 64> bytes;
};

/// Where keys start.
struct Roots {
    NodeId with_ports = NodeId::end;
    NodeId without_ports = NodeId::end;
};

/// Adds the nodes for `boxes`, which are in order of rank, and returns the first. Time and memory grow with
/// their number alone.
template <packet::Family Version>
NodeId build_graph(std::span<const Box> boxes, std::vector<CacheLine>& nodes);

/// Finds the lowest rank among the boxes of one family that hold a key.
///
/// A key walks from node to node, and never back. A hash node sorts boxes into slots by bits that they all
/// fix. The boxes that leave some of those bits open are its rest, where a key goes after its slot. Every box
/// is thus in one place, so no rule set can blow the graph up. A key that matches a box skips each rest in
/// which no better box overlaps that one, and so most often ends there.
template <packet::Family Version>
class DecisionGraph {
public:
    /// Throws std::bad_alloc.
    DecisionGraph(const std::vector<CacheLine>& nodes, Roots roots, eal::Heap heap)
        : nodes_(copy_to(heap, nodes)), roots_(roots) {}

    /// For each packet in `mask`, lowers best[i] to the rank of its first match.
    void find(const packet::Summary* packets, cache::BurstMask mask, Rank* best) const;

    [[nodiscard]] std::size_t bytes() const { return nodes_.size() * sizeof(CacheLine); }

private:
    eal::HeapVector<CacheLine> nodes_;
    Roots roots_;
};

}  // namespace sluice::rules
