#pragma once

#include <array>
#include <bit>
#include <cstdint>
#include <functional>

#include "sluice/arch/vector128.hpp"
#include "sluice/packet/flow_key.hpp"

/// The classifier's view of keys and rules: points and boxes in a space of 16-bit lanes. It knows no field by
/// name, so a new field is one more lane.
namespace sluice::rules {

/// A rule's position in its list. Of the rules that match a key, the lowest rank wins.
using Rank = std::uint32_t;
inline constexpr Rank no_rank = UINT32_MAX;

/// The first lane of each field. Addresses take two lanes in the first vector, and for IPv6 six more.
enum Lane : unsigned {
    src_lane = 0,
    dst_lane = 2,
    sport_lane = 4,
    fragment_lane = sport_lane,  ///< Of a key without ports: 1 for a later fragment, else 0.
    dport_lane = 5,
    protocol_lane = 6,
    interface_lane = 7,
    src_tail_lane = 8,
    dst_tail_lane = 14,
    lane_count = 20,
};

/// How many lanes a family uses.
constexpr unsigned lanes_in(packet::Family family) {
    return family == packet::Family::ipv4 ? src_tail_lane : lane_count;
}

/// A flow key in host order.
template <packet::Family Version>
using Lanes = std::array<std::uint16_t, lanes_in(Version)>;

template <packet::Family Version, bool HasPorts>
void to_lanes(const packet::FlowKey& key, Lanes<Version>& lanes) {
    const auto head = arch::load_vector(&key);
    if constexpr (HasPorts) {
        const arch::Int8x16 order{1, 0, 3, 2, 5, 4, 7, 6, 9, 8, 11, 10, 12, -1, 14, 15};
        packet::store(&lanes, arch::shuffle_bytes(head, order));
    } else {
        const arch::Int8x16 order{1, 0, 3, 2, 5, 4, 7, 6, -1, -1, -1, -1, 12, -1, 14, 15};
        auto shuffled = arch::Uint16x8(arch::shuffle_bytes(head, order));
        shuffled[unsigned{fragment_lane}] = key.has(packet::FlowKey::later_fragment);
        packet::store(&lanes, shuffled);
    }
    if constexpr (Version == packet::Family::ipv6) {
        const arch::Int8x16 swap{1, 0, 3, 2, 5, 4, 7, 6, 9, 8, 11, 10, 13, 12, 15, 14};
        const auto* tails = reinterpret_cast<const char*>(&key) + packet::FlowKey::head_bytes;
        packet::store(&lanes[src_tail_lane], arch::shuffle_bytes(arch::load_vector(tails), swap));
        arch::store_half_vector(&lanes[src_tail_lane + 8],
                                arch::shuffle_bytes(arch::load_half_vector(tails + 16), swap));
    }
}

/// A key of either family, or some bits of one.
struct Point {
    std::array<std::uint16_t, lane_count> lanes;

    /// All bits of `count` lanes from `first` on.
    static constexpr Point filled(unsigned first, unsigned count) {
        Point point{};
        for (unsigned lane = first; lane < first + count; ++lane) point.lanes[lane] = 0xffff;
        return point;
    }

    /// Four lanes.
    [[nodiscard]] std::uint64_t word(unsigned at) const {
        return packet::load<std::uint64_t>(&lanes[4 * at]);
    }
    [[nodiscard]] bool includes(const Point& bits) const {
        std::uint64_t missing = 0;
#pragma GCC unroll 8
        for (unsigned at = 0; at < lane_count / 4; ++at) missing |= bits.word(at) & ~word(at);
        return missing == 0;
    }

    Point operator&(const Point& other) const { return combine(other, std::bit_and{}); }
    Point operator|(const Point& other) const { return combine(other, std::bit_or{}); }
    Point operator^(const Point& other) const { return combine(other, std::bit_xor{}); }
    auto operator<=>(const Point&) const = default;

private:
    [[nodiscard]] Point combine(const Point& other, auto operation) const {
        Point result;
#pragma GCC unroll 8
        for (unsigned at = 0; at < lane_count / 4; ++at)
            packet::store(&result.lanes[4 * at], operation(word(at), other.word(at)));
        return result;
    }
};

/// The keys that one combination of a rule's values matches: a range in each lane. At first, every key.
struct Box {
    Point low{};
    Point high = Point::filled(0, lane_count);
    Point fixed{};  ///< In each lane, the leading bits that the two ends share.
    Rank rank = 0;

    void set(unsigned lane, std::uint16_t from, std::uint16_t to) {
        low.lanes[lane] = from;
        high.lanes[lane] = to;
        fixed.lanes[lane] = 0xffffU << std::bit_width<unsigned>(from ^ to);
    }

    [[nodiscard]] bool overlaps(const Box& other) const {
        return at_most(low, other.high) && at_most(other.low, high);
    }
    [[nodiscard]] bool contains(const Box& other) const {
        return at_most(low, other.low) && at_most(other.high, high);
    }

private:
    static bool at_most(const Point& a, const Point& b) {
        const auto excess = [&](unsigned lane) {
            return arch::saturating_subtract(packet::load<arch::Uint16x8>(&a.lanes[lane]),
                                             packet::load<arch::Uint16x8>(&b.lanes[lane]));
        };
        return arch::is_zero(excess(0) | excess(8) | excess(lane_count - 8));
    }
};

}  // namespace sluice::rules
