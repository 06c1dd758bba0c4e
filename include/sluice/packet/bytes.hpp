#pragma once

#include <cstdint>
#include <cstring>
#include <span>

/// Unaligned access to bytes on the wire. Bounds are the caller's to check.
namespace sluice::packet {

using Bytes = std::span<const std::uint8_t>;

template <class T>
T load(const void* from) {
    T value;
    std::memcpy(&value, from, sizeof value);
    return value;
}

template <class T>
void store(void* to, const T& value) {
    std::memcpy(to, &value, sizeof value);
}

/// Converts between host and network byte order, in either direction.
constexpr std::uint16_t swap16(std::uint16_t value) {
    return __builtin_bswap16(value);
}

inline std::uint16_t load_be16(const void* from) {
    return swap16(load<std::uint16_t>(from));
}

inline std::uint32_t load_be32(const void* from) {
    return __builtin_bswap32(load<std::uint32_t>(from));
}

inline void store_be16(void* to, std::uint16_t value) {
    store(to, swap16(value));
}

inline void store_be32(void* to, std::uint32_t value) {
    store(to, __builtin_bswap32(value));
}

}  // namespace sluice::packet
