#include "sluice/rules/decision_graph.hpp"

#include <algorithm>
#include <utility>

namespace sluice::rules {
namespace {

using cache::BurstMask;
using cache::max_burst;
using packet::Family;

/// The keys of one batch on their way through a graph.
///
/// Each loop takes one step for all the keys that are at one kind of node. None branches on a key or stores
/// to an address that a node gave, so the CPU overlaps their loads.
template <Family Version>
class Walk {
public:
    struct Scratch {
        alignas(64) std::array<Lanes<Version>, max_burst> keys;
        std::array<NodeId, max_burst> nodes;
    };

    Walk(const CacheLine* nodes, Scratch& scratch, Rank* best)
        : block_(reinterpret_cast<const char*>(nodes)), scratch_(scratch), best_(best) {}

    void run(const packet::Summary* packets, BurstMask mask, Roots roots) {
        switch (kind_of(roots.with_ports)) {
            case NodeKind::hash: start<HashNode<Version>>(packets, mask, roots); break;
            case NodeKind::leaf: start<LeafNode<Version>>(packets, mask, roots); break;
            case NodeKind::bit_vector: start<BitVectorNode<Version>>(packets, mask, roots); break;
            case NodeKind::end: start<void>(packets, mask, roots); break;
        }
        while ((low_bits_ | high_bits_) != 0) {
            while (low_bits_ != high_bits_) {
                // Two steps, so that more keys come to the leaves together.
                step_all<HashNode<Version>>(low_bits_ & ~high_bits_);
                step_all<HashNode<Version>>(low_bits_ & ~high_bits_);
                step_all<LeafNode<Version>>(high_bits_ & ~low_bits_);
            }
            step_all<BitVectorNode<Version>>(low_bits_);
        }
    }

private:
    /// Nearly all keys have ports, so those take their first step at once.
    template <class Root>
    void start(const packet::Summary* packets, BurstMask mask, Roots roots) {
        cache::for_each_packet(mask, [&](std::size_t i) {
            if (packets[i].key.has(packet::FlowKey::has_ports)) [[likely]] {
                to_lanes<Version, true>(packets[i].key, scratch_.keys[i]);
                if constexpr (!std::is_void_v<Root>) step<Root>(i, roots.with_ports);
            } else {
                to_lanes<Version, false>(packets[i].key, scratch_.keys[i]);
                move(i, roots.without_ports);
            }
        });
    }

    template <class Node>
    void step_all(BurstMask there) {
        low_bits_ &= ~there;
        high_bits_ &= ~there;
        cache::for_each_packet(there, [&](std::size_t i) { step<Node>(i, scratch_.nodes[i]); });
    }

    template <class Node>
    void step(std::size_t i, NodeId at) {
        const std::size_t offset = static_cast<std::uint32_t>(at) & -node_alignment;
        const Node& node = *reinterpret_cast<const Node*>(block_ + offset);
        if constexpr (Node::kind == NodeKind::hash) {
            move(i, node.next(scratch_.keys[i]));
        } else {
            const Exit& exit = node.first_match(scratch_.keys[i]);
            // In 64 bits, or GCC 12 takes the minimum in a vector register.
            const std::uint64_t rank = std::min<std::uint64_t>(best_[i], exit.rank);
            best_[i] = rank;
            move(i, NodeId{static_cast<std::uint32_t>(exit.next) & -std::uint32_t{rank > node.best_ahead}});
        }
    }

    void move(std::size_t i, NodeId to) {
        const auto bits = static_cast<std::uint64_t>(to);
        scratch_.nodes[i] = to;
        __builtin_prefetch(block_ + bits);
        __builtin_prefetch(block_ + bits + (bits & second_line) * (sizeof(CacheLine) / second_line));
        low_bits_ |= (bits & 1) << i;
        high_bits_ |= (bits >> 1 & 1) << i;
    }

    const char* block_;
    Scratch& scratch_;
    Rank* best_;
    /// The two bits of each key's NodeKind.
    BurstMask low_bits_ = 0;
    BurstMask high_bits_ = 0;
};

}  // namespace

template <Family Version>
[[gnu::flatten]] void DecisionGraph<Version>::find(const packet::Summary* packets, BurstMask mask,
                                                   Rank* best) const {
    typename Walk<Version>::Scratch scratch;
    Walk<Version>{nodes_.data(), scratch, best}.run(packets, mask, roots_);
}

template class DecisionGraph<Family::ipv4>;
template class DecisionGraph<Family::ipv6>;

}  // namespace sluice::rules
