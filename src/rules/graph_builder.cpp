#include <algorithm>
#include <memory>
#include <numeric>
#include <utility>

#include "sluice/rules/decision_graph.hpp"
#include "sluice/rules/mask_search.hpp"

namespace sluice::rules {
namespace {

using packet::Family;

/// Bounds the nodes that one box is sorted through, and with that the time of a build.
constexpr unsigned deepest = 16;
/// Bounds the pairs of boxes that one node tests for overlap.
constexpr std::size_t most_overlap_tests = 1 << 26;
/// Sparse enough that few values share a slot.
constexpr std::size_t slots_per_value = 4;
/// Up to so many boxes that no hash parts go into leaves, which are far smaller than a bit-vector node.
constexpr std::size_t longest_leaf_chain = 32;

/// What the bit-vector nodes may take. Past that, boxes go into a chain of leaves.
constexpr std::size_t bit_vector_budget(std::size_t boxes) {
    return (2 << 20) + 512 * boxes;
}

/// Adds the boxes that together are `box`, in which each lane has one high byte or every low byte.
void split_by_bytes(const Box& box, std::vector<Box>& pieces) {
    for (unsigned lane = 0; lane < lane_count; ++lane) {
        const unsigned low = box.low.lanes[lane], high = box.high.lanes[lane];
        if (low / 256 == high / 256 || (low % 256 == 0 && high % 256 == 255)) continue;
        const unsigned middle = low % 256 != 0 ? (low | 255) + 1 : high & ~255U;
        Box part = box;
        part.set(lane, low, middle - 1);
        split_by_bytes(part, pieces);
        part.set(lane, middle, high);
        return split_by_bytes(part, pieces);
    }
    pieces.push_back(box);
}

/// Builds back to front, so that each node's successors exist before it does.
template <Family Version>
class GraphBuilder {
public:
    GraphBuilder(std::span<const Box> boxes, std::vector<CacheLine>& nodes)
        : boxes_(boxes),
          on_match_(boxes.size(), NodeId::end),
          nodes_(nodes),
          end_(nodes.size() * sizeof(CacheLine)) {}

    NodeId build() {
        std::vector<const Box*> all(boxes_.size());
        std::iota(all.begin(), all.end(), boxes_.data());
        return add(all, {}, 0, true).node;
    }

private:
    using Boxes = std::span<const Box*>;  ///< In order of rank.
    using Hash = HashNode<Version>;
    using Leaf = LeafNode<Version>;
    using BitVector = BitVectorNode<Version>;

    /// `on_trunk` says that these are the root's boxes, or its rest, or the rest of that: any key may come.
    Continuation add(Boxes boxes, Continuation next, unsigned depth, bool on_trunk) {
        boxes = without_hidden(boxes);
        if (boxes.size() <= Leaf::capacity) return add_leaves(boxes, next);
        const bool few = on_trunk && boxes.size() <= BitVector::capacity;
        if (const auto mask = few || depth == deepest ? std::nullopt : choose_mask(boxes, Version))
            return add_hash(boxes, *mask, next, depth, on_trunk);
        return on_trunk || boxes.size() > longest_leaf_chain ? add_bit_vectors(boxes, next)
                                                             : add_leaves(boxes, next);
    }

    Continuation add_hash(Boxes boxes, const Point& mask, Continuation next, unsigned depth, bool on_trunk) {
        const Rank best = std::min(next.best, boxes.front()->rank);
        const auto fixes_mask = [&](const Box* box) { return box->fixed.includes(mask); };
        const Boxes rest{std::ranges::stable_partition(boxes, fixes_mask)};
        const Boxes hashed = boxes.first(boxes.size() - rest.size());
        const std::vector<const Box*> rivals(rest.begin(), rest.end());
        next = add(rest, next, depth + 1, on_trunk);
        link_overlaps(hashed, rivals, next.node);

        std::vector<Point> values;
        for (const Box* box : hashed) values.push_back(box->low & mask);
        std::ranges::sort(values);
        const std::size_t distinct = std::ranges::unique(values).begin() - values.begin();
        std::vector<NodeId> slots(std::bit_ceil(slots_per_value * distinct), next.node);
        const Hash node{packet::load<decltype(Hash::mask)>(&mask),
                        static_cast<std::uint32_t>(slots.size() - 1)};
        const auto slot_of = [&](const Box* box) { return node.slot_of(box->low.lanes.data()); };
        std::ranges::stable_sort(hashed, {}, slot_of);
        for (auto first = hashed.begin(), last = first; first != hashed.end(); first = last) {
            const std::uint32_t slot = slot_of(*first);
            last = std::find_if(first, hashed.end(), [&](const Box* box) { return slot_of(box) != slot; });
            slots[slot] = add({first, last}, next, depth + 1, false).node;
        }
        return {store(node, std::as_bytes(std::span{slots})), best};
    }

    /// A key that matches one of `boxes` must go on to `node` if a better one of `rivals` may hold it too.
    void link_overlaps(Boxes boxes, std::span<const Box* const> rivals, NodeId node) {
        const std::size_t most = most_overlap_tests / std::max<std::size_t>(boxes.size(), 1);
        for (const Box* box : boxes) {
            const std::span better{rivals.begin(),
                                   std::ranges::lower_bound(rivals, box->rank, {}, &Box::rank)};
            if (better.size() > most ||
                std::ranges::any_of(better, [&](const Box* rival) { return rival->overlaps(*box); })) {
                on_match_[box - boxes_.data()] = node;
            }
        }
    }

    [[nodiscard]] Exit exit_of(const Box* box) const { return {box->rank, on_match_[box - boxes_.data()]}; }

    Continuation add_leaves(Boxes boxes, Continuation next) {
        while (!boxes.empty()) {
            const Boxes last = boxes.subspan((boxes.size() - 1) / Leaf::capacity * Leaf::capacity);
            next = {add_leaf(last, next), std::min(next.best, last.front()->rank)};
            boxes = boxes.first(boxes.size() - last.size());
        }
        return next;
    }

    NodeId add_leaf(Boxes boxes, Continuation next) {
        using Bounds = typename Leaf::Bounds;
        std::vector<std::byte> behind;
        const auto append = [&](const auto& part) {
            std::ranges::copy(std::as_bytes(std::span{&part, 1}), std::back_inserter(behind));
        };
        append(Exit{.next = next.node});
        for (const Box* box : boxes) append(exit_of(box));
        if ((sizeof(Leaf) + behind.size()) % alignof(Bounds) != 0) append(Exit{});

        Leaf node{.best_ahead = next.best};
        for (std::size_t i = 0; i < boxes.size(); ++i) {
            std::ranges::fill(std::span{node.offsets}.subspan(i),
                              (sizeof node + behind.size()) / Leaf::offset_unit);
            Bounds bounds{};
            for (unsigned lane = 0; lane < Leaf::lanes; ++lane) {
                bounds.minus_low[lane] = -boxes[i]->low.lanes[lane];
                bounds.span[lane] = boxes[i]->high.lanes[lane] - boxes[i]->low.lanes[lane];
            }
            append(bounds);
        }
        return store(node, behind);
    }

    Continuation add_bit_vectors(Boxes boxes, Continuation next) {
        std::vector<Box> pieces;
        std::vector<Exit> exits;
        for (; !boxes.empty() && pieces.size() < bit_vectors_left_ * BitVector::capacity;
             boxes = boxes.subspan(1)) {
            split_by_bytes(*boxes.front(), pieces);
            exits.resize(pieces.size(), exit_of(boxes.front()));
        }
        next = add_leaves(boxes, next);
        while (!pieces.empty()) {
            const std::size_t first = (pieces.size() - 1) / BitVector::capacity * BitVector::capacity;
            const auto node = std::make_unique<BitVector>();
            for (std::size_t bit = 0; first + bit < pieces.size(); ++bit) {
                set_bit(*node, bit, pieces[first + bit]);
                node->exits[bit] = exits[first + bit];
            }
            node->exits.back().next = next.node;
            node->best_ahead = next.best;
            next = {store(*node, {}), std::min(next.best, exits[first].rank)};
            pieces.resize(first);
            bit_vectors_left_ -= bit_vectors_left_ != 0;
        }
        return next;
    }

    static void set_bit(BitVector& node, std::size_t bit, const Box& piece) {
        const auto low = std::bit_cast<std::array<std::uint8_t, sizeof(Point)>>(piece.low);
        const auto high = std::bit_cast<std::array<std::uint8_t, sizeof(Point)>>(piece.high);
        const auto one = static_cast<long long>(1ULL << bit % 64);
        const arch::Vector128 flag = bit < 64 ? arch::Vector128{one, 0} : arch::Vector128{0, one};
        for (unsigned at = 0; at < BitVector::bytes; ++at)
            for (unsigned value = low[at]; value <= high[at]; ++value) node.rows[at][value] |= flag;
    }

    /// Appends a node, so that it touches as few cache lines as it can.
    template <class Node>
    NodeId store(const Node& node, std::span<const std::byte> behind) {
        constexpr std::size_t line = sizeof(CacheLine);
        const std::size_t size =
            (sizeof node + behind.size() + node_alignment - 1) / node_alignment * node_alignment;
        if (end_ % line + (size - 1) % line >= line) end_ += line - end_ % line;
        const std::size_t offset = std::exchange(end_, end_ + size);
        if (end_ > UINT32_MAX) throw std::bad_alloc{};
        nodes_.resize((end_ + line - 1) / line);
        auto* const bytes = reinterpret_cast<std::byte*>(nodes_.data()) + offset;
        std::memcpy(bytes, &node, sizeof node);
        std::ranges::copy(behind, bytes + sizeof node);
        return static_cast<NodeId>(offset + static_cast<unsigned>(Node::kind) +
                                   (size > line ? second_line : 0));
    }

    /// Leaves out the boxes that one of the first few contains.
    static Boxes without_hidden(Boxes boxes) {
        constexpr std::size_t few = 16;
        std::size_t kept = 0;
        for (const Box* box : boxes) {
            const auto hides = [&](const Box* better) { return better->contains(*box); };
            if (std::ranges::none_of(boxes.first(std::min(kept, few)), hides)) boxes[kept++] = box;
        }
        return boxes.first(kept);
    }

    std::span<const Box> boxes_;
    std::vector<NodeId> on_match_;  ///< By box: where a key that it holds goes on.
    std::vector<CacheLine>& nodes_;
    std::size_t end_;  ///< Of the last node, in bytes.
    std::size_t bit_vectors_left_ = bit_vector_budget(boxes_.size()) / sizeof(BitVector);
};

}  // namespace

template <Family Version>
NodeId build_graph(std::span<const Box> boxes, std::vector<CacheLine>& nodes) {
    return GraphBuilder<Version>(boxes, nodes).build();
}

template NodeId build_graph<Family::ipv4>(std::span<const Box>, std::vector<CacheLine>&);
template NodeId build_graph<Family::ipv6>(std::span<const Box>, std::vector<CacheLine>&);

}  // namespace sluice::rules
