#pragma once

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

/// The same, whatever the counters.
Way counted_holder(auto set, unsigned wanted) {
    return set.least([&](Way way) { return rank(set.words[way]) ^ wanted; });
}

/// An empty way, else the one of the lowest rank, in a set whose counters are all zero.
Way vacancy(auto set) {
    // Policies that use this fill the ways in order.
    return set.empty(set.ways() - 1) ? *set.first_empty() : holder(set, set.ways() - 1);
}

/// Moves `way` up to rank `to`, and those that it passes one down. Its rank must not be above `to`.
void raise(auto set, Way way, unsigned to) {
    const unsigned from = rank(set.words[way]);
    const auto moved = [&](__m128i words) {
        const __m128i ranks = _mm_and_si128(words, _mm_set1_epi16(rank_mask));
        const __m128i passed = _mm_andnot_si128(_mm_cmplt_epi16(ranks, _mm_set1_epi16(to)),
                                                _mm_cmplt_epi16(ranks, _mm_set1_epi16(from)));
        const __m128i own = _mm_cmpeq_epi16(ranks, _mm_set1_epi16(from));
        return _mm_sub_epi16(_mm_sub_epi16(words, passed), _mm_and_si128(own, _mm_set1_epi16(from - to)));
    };
    if (set.ways() > 16 && from == to) return;
    Word* at = set.words;
    Word* const end = at + set.ways();
    for (; end - at >= 8; at += 8) store_vector(at, moved(load_vector(at)));
    for (; end - at >= 4; at += 4) _mm_storeu_si64(at, moved(_mm_loadu_si64(at)));
    for (; at != end; ++at) *at = _mm_cvtsi128_si32(moved(_mm_cvtsi32_si128(*at)));
}

}  // namespace sluice::cache::ranks
