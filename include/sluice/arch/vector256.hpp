#pragma once

#include <cstddef>

#include "sluice/arch/vector128.hpp"

/// Vectors of eight 32-bit lanes, for code that handles eight packets at once. A function that uses them is
/// marked SLUICE_AVX2, and runs only if has_vector256() is true.
namespace sluice::arch {

using Int32x8 [[gnu::vector_size(32)]] = std::int32_t;
using Uint32x8 [[gnu::vector_size(32)]] = std::uint32_t;

/// Four consecutive 32-bit words from each of eight rows. Each member has one lane for each row.
struct Columns {
    Int32x8 first, second, third, fourth;
};

/// GCC would split a memcpy() of 32 bytes into two moves.
struct [[gnu::packed, gnu::may_alias]] Unaligned256 {
    Int32x8 lanes;
};

[[SLUICE_AVX2, gnu::always_inline]] inline Int32x8 load_vector256(const void* from) {
    return static_cast<const Unaligned256*>(from)->lanes;
}

[[SLUICE_AVX2, gnu::always_inline]] inline void store_vector256(void* to, Int32x8 lanes) {
    static_cast<Unaligned256*>(to)->lanes = lanes;
}

namespace portable {

/// Always true, because the compiler emulates 256-bit vectors with whatever the CPU has.
constexpr bool has_vector256() {
    return true;
}

/// A constant in every lane.
template <int Value>
[[SLUICE_AVX2]] Int32x8 broadcast() {
    return Int32x8{} + Value;
}

[[SLUICE_AVX2]] inline bool any(Int32x8 lanes) {
    std::int32_t bits = 0;
    for (unsigned i = 0; i < 8; ++i) bits |= lanes[i];
    return bits != 0;
}

/// The upper 32 bits of each lane's product with `factor`.
[[SLUICE_AVX2]] inline Uint32x8 multiply_high(Uint32x8 lanes, std::uint32_t factor) {
    for (unsigned i = 0; i < 8; ++i) lanes[i] = std::uint64_t{lanes[i]} * factor >> 32;
    return lanes;
}

/// Loads the same 32-bit member of eight consecutive structs.
template <auto Member>
[[SLUICE_AVX2]] Uint32x8 gather(const auto* structs) {
    Uint32x8 lanes{};
    for (unsigned i = 0; i < 8; ++i) lanes[i] = static_cast<std::uint32_t>(structs[i].*Member);
    return lanes;
}

/// Loads the 16 bytes at `offset` in each of eight rows, and transposes them.
[[SLUICE_AVX2]] inline Columns load_columns(const std::uint8_t* const* rows, std::size_t offset) {
    Columns columns{};
    for (unsigned i = 0; i < 8; ++i) {
        const auto words = Int32x4(load_vector(rows[i] + offset));
        columns.first[i] = words[0];
        columns.second[i] = words[1];
        columns.third[i] = words[2];
        columns.fourth[i] = words[3];
    }
    return columns;
}

}  // namespace portable

#ifdef SLUICE_X86
namespace x86 {

inline bool has_vector256() {
    return has_avx2();
}

/// GCC 12 would build the constant again from a register at each use, in three instructions.
template <int Value>
[[SLUICE_AVX2, gnu::always_inline]] inline Int32x8 broadcast() {
    static constexpr Int32x8 constant = Int32x8{} + Value;
    Int32x8 lanes;
    asm("vmovdqa %1, %0" : "=x"(lanes) : "m"(constant));
    return lanes;
}

[[SLUICE_AVX2, gnu::always_inline]] inline bool any(Int32x8 lanes) {
    return _mm256_testz_si256(__m256i(lanes), __m256i(lanes)) == 0;
}

[[SLUICE_AVX2, gnu::always_inline]] inline Uint32x8 multiply_high(Uint32x8 lanes, std::uint32_t factor) {
    const __m256i factors = _mm256_set1_epi32(static_cast<int>(factor));
    const __m256i even = _mm256_mul_epu32(__m256i(lanes), factors);
    const __m256i odd = _mm256_mul_epu32(_mm256_srli_epi64(__m256i(lanes), 32), factors);
    return Uint32x8(_mm256_blend_epi32(_mm256_srli_epi64(even, 32), odd, 0b1010'1010));
}

/// Broadcasts each member and blends the halves. Only the `Count` lanes from `First` on are meaningful.
template <auto Member, std::size_t First = 0, std::size_t Count = 8>
[[SLUICE_AVX2, gnu::always_inline]] inline Uint32x8 gather(const auto* structs) {
    if constexpr (Count == 1) {
        return Uint32x8(_mm256_set1_epi32(static_cast<int>(structs[First].*Member)));
    } else {
        constexpr int upper_lanes = 0xff << (First + Count / 2) & 0xff;
        const auto lower = __m256i(x86::gather<Member, First, Count / 2>(structs));
        const auto upper = __m256i(x86::gather<Member, First + Count / 2, Count / 2>(structs));
        return Uint32x8(_mm256_blend_epi32(lower, upper, upper_lanes));
    }
}

[[SLUICE_AVX2, gnu::always_inline]] inline Columns load_columns(const std::uint8_t* const* rows,
                                                                std::size_t offset) {
    __m256i pairs[4];
#pragma GCC unroll 4
    for (std::size_t i = 0; i < 4; ++i)
        pairs[i] = _mm256_set_m128i(load_vector(rows[i + 4] + offset), load_vector(rows[i] + offset));
    const __m256i a = _mm256_unpacklo_epi32(pairs[0], pairs[1]),
                  b = _mm256_unpacklo_epi32(pairs[2], pairs[3]);
    const __m256i c = _mm256_unpackhi_epi32(pairs[0], pairs[1]),
                  d = _mm256_unpackhi_epi32(pairs[2], pairs[3]);
    return {Int32x8(_mm256_unpacklo_epi64(a, b)), Int32x8(_mm256_unpackhi_epi64(a, b)),
            Int32x8(_mm256_unpacklo_epi64(c, d)), Int32x8(_mm256_unpackhi_epi64(c, d))};
}

}  // namespace x86
#endif

}  // namespace sluice::arch
