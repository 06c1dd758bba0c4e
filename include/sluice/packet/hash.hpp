#pragma once

#include <cstdint>

#include "sluice/arch/crc32c.hpp"
#include "sluice/packet/flow_key.hpp"

namespace sluice::packet {

/// A flow's hash, as computed. Mix it before use: on one RX queue, the low bits of an RSS hash are constant.
enum class FlowHash : std::uint32_t {};

/// Which hash the flow cache uses. A cache that does not verify keys never uses the NIC's hash.
enum class HashKind : std::uint8_t {
    automatic,  ///< The NIC's RSS hash where the mbuf has one, else CRC32C.
    rss,        ///< The NIC's RSS hash where the mbuf has one, else Toeplitz in software.
    crc32c,
    xor_fold,
};

/// CRC32C of the key's head, and for IPv6 of its tail too.
inline FlowHash crc32c(const FlowKey& key) {
    const auto* bytes = reinterpret_cast<const std::uint8_t*>(&key);
    std::uint64_t crc = arch::crc32c_update(std::uint64_t{0xffffffff}, load<std::uint64_t>(bytes));
    crc = arch::crc32c_update(crc, load<std::uint64_t>(bytes + 8));
    if (key.has(FlowKey::ipv6)) {
        for (unsigned at = 16; at < sizeof key; at += 8)
            crc = arch::crc32c_update(crc, load<std::uint64_t>(bytes + at));
    }
    return FlowHash{static_cast<std::uint32_t>(~crc)};
}

/// The key of Microsoft's RSS specification, which most NICs start with.
inline constexpr std::array<std::uint8_t, 40> rss_key = {
    0x6d, 0x5a, 0x56, 0xda, 0x25, 0x5b, 0x0e, 0xc2, 0x41, 0x67, 0x25, 0x3d, 0x43, 0xa3,
    0x8f, 0xb0, 0xd0, 0xca, 0x2b, 0xcb, 0xae, 0x7b, 0x30, 0xb4, 0x77, 0xcb, 0x2d, 0xa3,
    0x80, 0x30, 0xf2, 0x0c, 0x6a, 0x42, 0xb7, 0x3b, 0xbe, 0xac, 0x01, 0xfa};

/// The hash that a NIC computes with rss_key. It covers addresses and ports, not the protocol.
FlowHash toeplitz(const FlowKey& key);

/// A fold of the key in shifts and XORs, as cheap hardware would make it.
FlowHash xor_fold(const FlowKey& key);

/// Computes the hash of `kind` in software. Unlike the NIC's hash, each of these covers the whole key.
inline FlowHash software_hash(HashKind kind, const FlowKey& key) {
    if (kind == HashKind::rss) {
        // Toeplitz leaves out the last word of the key's head: the protocol, the flags and the interface.
        const auto rest =
            load<std::uint32_t>(reinterpret_cast<const char*>(&key) + offsetof(FlowKey, protocol));
        return FlowHash{static_cast<std::uint32_t>(toeplitz(key)) ^ arch::crc32c_update(0U, rest)};
    }
    return kind == HashKind::xor_fold ? xor_fold(key) : crc32c(key);
}

/// A hash for tables that hold state. It is not linear, so with a secret seed a sender cannot aim flows at
/// one bucket. All 64 bits are usable as they are.
inline std::uint64_t keyed_hash(const FlowKey& key, std::uint64_t seed) {
    // GCC would pass one 128-bit product through memory, which is slower than multiplying twice.
    const auto fold = [](std::uint64_t a, std::uint64_t b) {
        return a * b ^ static_cast<std::uint64_t>(__extension__ static_cast<unsigned __int128>(a) * b >> 64);
    };
    const auto word = [&](unsigned i) {
        return load<std::uint64_t>(reinterpret_cast<const char*>(&key) + 8 * i);
    };
    constexpr std::uint64_t odd = 0x9e3779b97f4a7c15;
    const std::uint64_t second = (seed + 1) * odd;
    std::uint64_t hash = fold(word(0) ^ seed ^ ~odd, word(1) ^ second);
    if (key.has(FlowKey::ipv6)) hash = fold(fold(word(2) ^ hash, word(3) ^ second) ^ seed, word(4) ^ second);
    return fold(hash, odd);
}

}  // namespace sluice::packet
