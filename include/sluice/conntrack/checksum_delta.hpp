#pragma once

#include <bit>

#include "sluice/packet/flow_key.hpp"
#include "sluice/packet/headers.hpp"

namespace sluice::conntrack {

/// Where the checksum lies in a TCP or UDP header.
inline unsigned checksum_offset(packet::Protocol protocol) {
    return protocol == packet::Protocol::tcp ? packet::tcp::checksum : packet::udp::checksum;
}

/// The incremental update (RFC 1624) that changed fields make to a packet's checksums, in memory order.
class ChecksumDelta {
public:
    void add_change(std::uint32_t before, std::uint32_t after) {
        const std::uint64_t sum = std::uint64_t{sum_} + ~before + after;
        // A number plus itself with its halves exchanged has their sum, carry included, in its upper half.
        const std::uint32_t half = (sum + std::rotl(sum, 32)) >> 32;
        sum_ = (half + std::rotl(half, 16)) >> 16;
    }
    void replace(std::uint8_t* at, auto value) {
        add_change(packet::load<decltype(value)>(at), value);
        packet::store(at, value);
    }

    /// With `condition`, the update that undoes this one. It takes no branch.
    [[nodiscard]] ChecksumDelta negated_if(bool condition) const {
        ChecksumDelta other;
        other.sum_ = sum_ ^ -unsigned{condition};
        return other;
    }

    void add_to(std::uint8_t* checksum) const {
        packet::store(checksum, added_to(packet::load<std::uint16_t>(checksum)));
    }

    /// Updates a TCP or UDP checksum. A UDP checksum of zero means that there is none, and stays zero.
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
