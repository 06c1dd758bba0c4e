#pragma once

#include "sluice/conntrack/datagram.hpp"
#include "support/keys.hpp"

namespace sluice::conntrack {

inline Tuple tcp_tuple(const char* client = "198.18.0.2") {
    return plain_tuple(test::flow(client, "192.0.2.1", packet::Protocol::tcp));
}

/// The header of a TCP segment, and the length of its data.
struct TestSegment {
    unsigned flags = packet::tcp_ack;
    std::uint32_t sequence = 0, ack = 0;
    std::uint16_t window = 1000, length = 0;
    std::optional<std::uint8_t> scale;  ///< The window scale option.
    std::array<std::uint8_t, 24> header{};

    /// The result points into `header`.
    Datagram datagram() {
        using namespace packet;
        const unsigned size = scale ? header.size() : tcp::size;
        store_be32(&header[tcp::sequence], sequence);
        store_be32(&header[tcp::acknowledgment], ack);
        header[tcp::data_offset] = size / 4 << 4;
        header[tcp::flags] = flags;
        store_be16(&header[14], window);
        store(&header[tcp::size], std::array<std::uint8_t, 4>{1, 3, 3, scale.value_or(0)});
        return {nullptr, {header.data(), size}, size + length, false};
    }
};

}  // namespace sluice::conntrack
