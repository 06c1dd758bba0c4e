#pragma once

#include <array>
#include <concepts>
#include <cstdint>
#include <span>

#include "sluice/arch/cpu.hpp"

namespace sluice::arch {

namespace portable {

inline constexpr auto crc32c_table = [] {
    constexpr std::uint32_t reversed_polynomial = 0x82f63b78;
    std::array<std::uint32_t, 256> table{};
    for (std::uint32_t byte = 0; byte < table.size(); ++byte) {
        std::uint32_t crc = byte;
        for (int bit = 0; bit < 8; ++bit) crc = crc >> 1 ^ (crc & 1) * reversed_polynomial;
        table[byte] = crc;
    }
    return table;
}();

/// Adds the bytes of `word` to a running CRC32C, the lowest byte first.
template <std::unsigned_integral Word>
std::uint32_t crc32c_update(std::uint32_t crc, Word word) {
    for (unsigned shift = 0; shift < 8 * sizeof word; shift += 8)
        crc = crc >> 8 ^ crc32c_table[(crc ^ word >> shift) & 0xff];
    return crc;
}

}  // namespace portable

#ifdef SLUICE_X86
namespace x86 {

inline std::uint32_t crc32c_update(std::uint32_t crc, std::uint8_t word) {
    return _mm_crc32_u8(crc, word);
}

inline std::uint32_t crc32c_update(std::uint32_t crc, std::uint16_t word) {
    return _mm_crc32_u16(crc, word);
}

inline std::uint32_t crc32c_update(std::uint32_t crc, std::uint32_t word) {
    return _mm_crc32_u32(crc, word);
}

/// The CRC has 32 bits. Keeping it in 64 saves a zero extension between two calls.
inline std::uint64_t crc32c_update(std::uint64_t crc, std::uint64_t word) {
    return _mm_crc32_u64(crc, word);
}

}  // namespace x86
#endif

/// The CRC32C of a whole message, as SCTP defines it (RFC 9260 appendix A).
std::uint32_t crc32c(std::span<const std::uint8_t> message);

}  // namespace sluice::arch
