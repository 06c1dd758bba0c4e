#pragma once

#include <bit>
#include <cstdint>
#include <cstring>

#include "sluice/arch/cpu.hpp"

/// Vectors of 16 bytes. The types are the compiler's own, so operators work on each lane on any CPU, a true
/// comparison gives -1, and a cast keeps the bits. The functions are the operations that have no operator.
namespace sluice::arch {

/// 128 bits, where the width of the lanes does not matter.
using Vector128 [[gnu::vector_size(16)]] = long long;
using Int8x16 [[gnu::vector_size(16)]] = std::int8_t;
using Int16x8 [[gnu::vector_size(16)]] = std::int16_t;
using Uint16x8 [[gnu::vector_size(16)]] = std::uint16_t;
using Int32x4 [[gnu::vector_size(16)]] = std::int32_t;
using Uint32x4 [[gnu::vector_size(16)]] = std::uint32_t;

inline Vector128 load_vector(const void* from) {
    Vector128 vector;
    std::memcpy(&vector, from, sizeof vector);
    return vector;
}

/// SSE can use an aligned address as an operand, which saves the instruction that loads it.
inline Vector128 load_aligned_vector(const void* from) {
    using Aliasing [[gnu::vector_size(16), gnu::may_alias]] = long long;
    return *static_cast<const Aliasing*>(from);
}

/// Loads eight bytes, and clears the upper half.
inline Vector128 load_half_vector(const void* from) {
    long long half;
    std::memcpy(&half, from, sizeof half);
    return Vector128{half, 0};
}

inline void store_vector(void* to, Vector128 vector) {
    std::memcpy(to, &vector, sizeof vector);
}

/// Stores the lower eight bytes.
inline void store_half_vector(void* to, Vector128 vector) {
    const long long half = vector[0];
    std::memcpy(to, &half, sizeof half);
}

namespace portable {

inline bool is_zero(Vector128 bits) {
    return (bits[0] | bits[1]) == 0;
}

/// Shifts `mask` left, and sets its lowest bit if `bits` is zero.
inline void append_is_zero(std::uint64_t& mask, Vector128 bits) {
    mask = mask * 2 + is_zero(bits);
}

/// One bit for each of four vectors that is zero, with `a` in the lowest.
inline unsigned zero_vectors(Vector128 a, Vector128 b, Vector128 c, Vector128 d) {
    return is_zero(a) + 2 * is_zero(b) + 4 * is_zero(c) + 8 * is_zero(d);
}

/// The position of the lowest set bit, or 128 if there is none.
inline unsigned lowest_set_bit(Vector128 bits) {
    return bits[0] != 0 ? std::countr_zero<std::uint64_t>(bits[0])
                        : 64 + std::countr_zero<std::uint64_t>(bits[1]);
}

/// One bit for each lane that is negative, as the true lanes of a comparison are.
inline unsigned sign_bits(Int8x16 lanes) {
    unsigned bits = 0;
    for (unsigned i = 0; i < 16; ++i) bits |= unsigned{lanes[i] < 0} << i;
    return bits;
}

inline unsigned sign_bits(Int32x4 lanes) {
    unsigned bits = 0;
    for (unsigned i = 0; i < 4; ++i) bits |= unsigned{lanes[i] < 0} << i;
    return bits;
}

/// Byte `i` of the result is byte `order[i]` of `bytes`, or zero if `order[i]` is negative.
inline Vector128 shuffle_bytes(Vector128 bytes, Int8x16 order) {
    const auto from = Int8x16(bytes);
    Int8x16 result{};
    for (unsigned i = 0; i < 16; ++i)
        if (order[i] >= 0) result[i] = from[order[i] & 15];
    return Vector128(result);
}

/// Subtracts each lane, and gives zero where the difference would be negative.
inline Vector128 saturating_subtract(Uint16x8 a, Uint16x8 b) {
    return Vector128(a - b) & Vector128(a > b);
}

}  // namespace portable

#ifdef SLUICE_X86
namespace x86 {

inline bool is_zero(Vector128 bits) {
    return _mm_testz_si128(bits, bits) != 0;
}

/// PTEST against zero sets the carry flag if `bits` is zero. GCC 12 would take three more instructions.
inline void append_is_zero(std::uint64_t& mask, Vector128 bits) {
    asm("ptest %1, %2; adc %0, %0" : "+r"(mask) : "x"(bits), "x"(_mm_setzero_si128()) : "cc");
}

inline unsigned sign_bits(Int8x16 lanes) {
    return _mm_movemask_epi8(__m128i(lanes));
}

inline unsigned sign_bits(Int32x4 lanes) {
    return _mm_movemask_ps(__m128(lanes));
}

/// Packing saturates, so a lane that is not zero stays so.
inline unsigned zero_vectors(Vector128 a, Vector128 b, Vector128 c, Vector128 d) {
    return sign_bits(Int32x4(_mm_packs_epi16(_mm_packs_epi16(a, b), _mm_packs_epi16(c, d))) == 0);
}

/// Finds the first byte that is not zero, and then the bit in it, without a branch.
inline unsigned lowest_set_bit(Vector128 bits) {
    const unsigned byte = __builtin_ctz(~_mm_movemask_epi8(_mm_cmpeq_epi8(bits, __m128i{})));
    const unsigned its_bits = _mm_cvtsi128_si32(_mm_shuffle_epi8(bits, _mm_cvtsi32_si128(byte)));
    return 8 * byte + __builtin_ctz(its_bits | byte / 16);
}

inline Vector128 shuffle_bytes(Vector128 bytes, Int8x16 order) {
    return _mm_shuffle_epi8(bytes, __m128i(order));
}

inline Vector128 saturating_subtract(Uint16x8 a, Uint16x8 b) {
    return _mm_subs_epu16(__m128i(a), __m128i(b));
}

}  // namespace x86
#endif

}  // namespace sluice::arch
