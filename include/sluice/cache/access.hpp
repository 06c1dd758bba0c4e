#pragma once

#include <chrono>
#include <cstdint>

#include "sluice/packet/parse.hpp"

namespace sluice::cache {

/// Time since any fixed start: the capture's in a replay, the machine's on live ports.
using Time = std::chrono::nanoseconds;

/// All that a policy may know of a packet.
struct Access {
    Time time{};
    packet::FlowHash hash{};
    std::uint16_t ip_length = 0;
    std::uint8_t tcp_flags = 0;
    bool ipv6 = false;

    static Access of(const packet::Summary& packet, Time time) {
        return {time, packet.hash, packet.ip_length, packet.tcp_flags, packet.key.has(packet::FlowKey::ipv6)};
    }

    [[nodiscard]] bool syn() const { return (tcp_flags & packet::tcp_syn) != 0; }
};
static_assert(sizeof(Access) == 16);

/// A flow's hash, multiplied out to 64 bits. The upper half chooses the set, and the lower half gives the
/// tag. Different hashes have different lower halves. In both halves the high bits are the best mixed.
class Digest {
public:
    static constexpr std::uint64_t factor = 0x9e3779b97f4a7c15;

    explicit Digest(packet::FlowHash hash) : bits_(static_cast<std::uint32_t>(hash) * factor) {}

    /// Evenly spread below 2^32. Each set takes one range of positions, in order.
    [[nodiscard]] std::uint64_t position() const { return bits_ >> 32; }
    [[nodiscard]] std::uint32_t set(std::uint32_t count) const { return position() * count >> 32; }
    [[nodiscard]] std::uint32_t tag() const { return static_cast<std::uint32_t>(bits_); }
    /// The tag, cut to `bits` bits. Its lowest bit is always set, because zero marks an empty way.
    [[nodiscard]] std::uint32_t stored_tag(unsigned bits) const { return tag() >> (32 - bits) | 1; }

private:
    std::uint64_t bits_;
};

}  // namespace sluice::cache
