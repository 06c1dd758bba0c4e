#pragma once

#include <algorithm>
#include <span>
#include <vector>

#include "sluice/arch/crc32c.hpp"
#include "sluice/arch/vector128.hpp"
#include "sluice/rules/box.hpp"

/// The three kinds of node in a DecisionGraph. All lie in one block of memory, each with its variable part
/// right behind it.
namespace sluice::rules {

enum class NodeKind : std::uint8_t { end, hash, leaf, bit_vector };
inline constexpr std::uint32_t node_alignment = 16;

/// A node's offset in the block, plus its kind, plus `second_line` if it reaches into one.
enum class NodeId : std::uint32_t { end };
inline constexpr std::uint32_t second_line = 8;

constexpr NodeKind kind_of(NodeId node) {
    return static_cast<NodeKind>(static_cast<std::uint32_t>(node) % second_line);
}

/// Where a walk goes on, and the lowest rank that it can still meet there.
struct Continuation {
    NodeId node = NodeId::end;
    Rank best = no_rank;
};

/// What a key matched at a node, and where it goes then.
struct Exit {
    Rank rank = no_rank;
    NodeId next = NodeId::end;
};

/// Hashes the bits of `key` that are in `mask`, which has as many lanes as the family.
template <packet::Family Version>
std::uint32_t masked_hash(const std::uint16_t* key, const std::uint16_t* mask) {
    constexpr unsigned words = lanes_in(Version) / 4;
    std::uint64_t hash = 0;
#pragma GCC unroll 8
    for (unsigned at = 0; at < words; ++at)
        hash = arch::crc32c_update(
            hash, packet::load<std::uint64_t>(key + 4 * at) & packet::load<std::uint64_t>(mask + 4 * at));
    return hash;
}

/// Goes on to one of the NodeIds behind it, a power of two, by some bits of the key.
template <packet::Family Version>
struct HashNode {
    static constexpr NodeKind kind = NodeKind::hash;

    std::array<std::uint16_t, lanes_in(Version)> mask;
    std::uint32_t last_slot;

    [[nodiscard]] std::uint32_t slot_of(const std::uint16_t* key) const {
        return masked_hash<Version>(key, mask.data()) & last_slot;
    }
    [[nodiscard]] NodeId next(const Lanes<Version>& key) const {
        return reinterpret_cast<const NodeId*>(this + 1)[slot_of(key.data())];
    }
};

inline constexpr std::size_t leaf_capacity = 4;

/// Tests a key against one to four boxes, with no branch. Behind it lie an Exit for no match and one for each
/// box, and then, aligned, the Bounds of each.
template <packet::Family Version>
struct LeafNode {
    static constexpr NodeKind kind = NodeKind::leaf;
    static constexpr std::size_t capacity = leaf_capacity;
    static constexpr unsigned lanes = lanes_in(Version);
    static constexpr unsigned offset_unit = 8;

    struct alignas(node_alignment) Bounds {
        /// Plus `minus_low`, a lane that matches is at most `span`.
        std::array<std::uint16_t, lanes> minus_low, span;
    };

    Rank best_ahead;
    /// Of the Bounds, from the node's start. The last box stands for those that are missing.
    std::array<std::uint8_t, capacity> offsets;

    [[nodiscard]] const Exit& first_match(const Lanes<Version>& key) const {
        // By the boxes that match: the lowest bit, counted from one.
        static constexpr std::array<std::uint8_t, 1 << capacity> exit_for{0, 1, 2, 1, 3, 1, 2, 1,
                                                                          4, 1, 2, 1, 3, 1, 2, 1};
        const unsigned matches =
            arch::zero_vectors(excess(0, key), excess(1, key), excess(2, key), excess(3, key));
        return reinterpret_cast<const Exit*>(this + 1)[exit_for[matches]];
    }

private:
    /// Zero if the box holds the point.
    [[nodiscard]] arch::Vector128 excess(unsigned at, const Lanes<Version>& key) const {
        const Bounds& box = *reinterpret_cast<const Bounds*>(reinterpret_cast<const char*>(this) +
                                                             offset_unit * std::size_t{offsets[at]});
        const auto from = [&](unsigned lane) {
            return arch::saturating_subtract(
                packet::load<arch::Uint16x8>(&key[lane]) + vector_at(&box.minus_low[lane]),
                vector_at(&box.span[lane]));
        };
        if constexpr (lanes == 8)
            return from(0);
        else
            return from(0) | from(8) | from(lanes - 8);
    }

    /// The Bounds of IPv4 are whole vectors, and therefore aligned.
    static arch::Uint16x8 vector_at(const std::uint16_t* lane) {
        return arch::Uint16x8(lanes == 8 ? arch::load_aligned_vector(lane) : arch::load_vector(lane));
    }
};

/// Tests a key against up to 128 boxes at once, however they overlap: each byte of the key selects a row of
/// bits, and the first bit that all those rows have is the match (Lakshman and Stiliadis, SIGCOMM 1998).
template <packet::Family Version>
struct BitVectorNode {
    static constexpr NodeKind kind = NodeKind::bit_vector;
    static constexpr std::size_t capacity = 128;
    static constexpr unsigned bytes = 2 * lanes_in(Version);

    arch::Vector128 rows[bytes][256];
    std::array<Exit, capacity + 1> exits;  ///< By bit, and then for no match.
    Rank best_ahead;

    [[nodiscard]] const Exit& first_match(const Lanes<Version>& key) const {
        const auto* values = reinterpret_cast<const std::uint8_t*>(key.data());
        arch::Vector128 bits = rows[0][values[0]];
#pragma GCC unroll 64
        for (unsigned at = 1; at < bytes; ++at) bits &= rows[at][values[at]];
        return exits[arch::lowest_set_bit(bits)];
    }
};

}  // namespace sluice::rules
