#include "sluice/arch/crc32c.hpp"

namespace sluice::arch {

std::uint32_t crc32c(std::span<const std::uint8_t> message) {
    std::uint32_t crc = ~0U;
    for (const std::uint8_t byte : message) crc = crc32c_update(crc, byte);
    return ~crc;
}

}  // namespace sluice::arch
