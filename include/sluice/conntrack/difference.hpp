#pragma once

#include <bit>

#include "sluice/packet/flow_key.hpp"
#include "sluice/packet/headers.hpp"

namespace sluice::conntrack {

/// In the header of TCP or UDP.
inline unsigned checksum_offset(packet::Protocol protocol) {
    return protocol == packet::Protocol::tcp ? packet::tcp::checksum : packet::udp::checksum;
}

/// What changes to a packet add to its checksums (RFC 1624), in memory order.
class Difference {
public:
    void note(std::uint32_t before, std::uint32_t after) {
        const std::uint64_t sum = std::uint64_t{sum_} + ~before + after;
        // A number plus itself with its halves exchanged has their sum, carry included, in its upper half.
        const std::uint32_t half = (sum + std::rotl(sum, 32)) >> 32;
        sum_ = (half + std::rotl(half, 16)) >> 16;
    }
    void replace(std::uint8_t* at, auto value) {
        note(packet::load<decltype(value)>(at), value);
        packet::store(at, value);
    }

    /// The difference that undoes it.
    [[nodiscard]] Difference negated_if(bool condition) const {
        Difference other;
        other.sum_ = sum_ ^ -unsigned{condition};
        return other;
    }

    void add_to(std::uint8_t* checksum) const {
        packet::store(checksum, added_to(packet::load<std::uint16_t>(checksum)));
    }

    /// In UDP, zero means that there is no checksum.
    void add_to_transport(std::uint8_t* header, packet::Protocol protocol) const {
        if (protocol == packet::Protocol::tcp) return add_to(header + packet::tcp::checksum);
        const auto old = packet::load<std::uint16_t>(header + packet::udp::checksum);
        const std::uint16_t fresh = added_to(old);
        if (old != 0)
            packet::store<std::uint16_t>(header + packet::udp::checksum, fresh != 0 ? fresh : 0xffff);
    }

private:
    [[nodiscard]] std::uint16_t added_to(std::uint16_t checksum) const {
        const std::uint16_t sum = ~checksum + sum_;
        return ~(sum + (sum < sum_));
    }

    std::uint16_t sum_ = 0;
};

}  // namespace sluice::conntrack
