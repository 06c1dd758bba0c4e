#pragma once

#include "sluice/arch/vector128.hpp"
#include "sluice/cache/policy.hpp"

/// An order over the ways of a set, kept in the low 12 bits of their Words; the high 4 hold a counter.
/// Rank 0 is evicted last. Ways start in order, so those that are still empty hold the lowest ranks.
namespace sluice::cache::ranks {

using Word = PolicyBase::Word;

inline constexpr unsigned rank_bits = 12;
inline constexpr Word rank_mask = (1 << rank_bits) - 1;

constexpr unsigned rank(Word word) {
    return word & rank_mask;
}

constexpr unsigned counter(Word word) {
    return word >> rank_bits;
}

constexpr Word word(unsigned rank, unsigned counter) {
    return counter << rank_bits | rank;
}

/// The way that holds a rank, in a set whose counters are all zero.
template <class Set>
Way holder(Set set, unsigned wanted) {
    return find_lane<Set::fixed_ways>(set.words, set.ways(), word(wanted, 0));
}

/// holder() for a set whose counters may be non-zero.
Way counted_holder(auto set, unsigned wanted) {
    return set.least([&](Way way) { return rank(set.words[way]) ^ wanted; });
}

/// Returns an empty way, or else the worst-ranked way. The set's counters must all be zero.
Way vacancy(auto set) {
    // Policies that use this fill the ways in order.
    return set.empty(set.ways() - 1) ? *set.first_empty() : holder(set, set.ways() - 1);
}

/// Promotes `way` to rank `to`, and demotes each way that it passes by one. `to` must not exceed its rank.
void raise(auto set, Way way, unsigned to) {
    const unsigned from = rank(set.words[way]);
    const auto moved = [&](arch::Vector128 vector) {
        const auto all = [](unsigned value) { return arch::Int16x8{} + static_cast<std::int16_t>(value); };
        const arch::Int16x8 ranks = arch::Int16x8(vector) & all(rank_mask);
        // A true comparison is -1, so subtracting it adds one to the rank.
        const arch::Int16x8 passed = (ranks < all(from)) ^ (ranks < all(to));
        const arch::Int16x8 own_rise = (ranks == all(from)) & all(from - to);
        return arch::Vector128(arch::Uint16x8(vector) - arch::Uint16x8(passed) - arch::Uint16x8(own_rise));
    };
    if (set.ways() > 16 && from == to) return;
    Word* at = set.words;
    Word* const end = at + set.ways();
    for (; end - at >= 8; at += 8) store_vector(at, moved(load_vector(at)));
    for (; end - at >= 4; at += 4) arch::store_half_vector(at, moved(arch::load_half_vector(at)));
    for (; at != end; ++at) *at = moved(arch::Vector128{*at, 0})[0];
}

}  // namespace sluice::cache::ranks
