#pragma once

#include <algorithm>
#include <cstdint>

#include <rte_mbuf_core.h>

#include "sluice/packet/bytes.hpp"

namespace sluice::inspect {

/// A run of bytes in a chain of mbufs. In a capture, its end may be missing.
struct Payload {
    const rte_mbuf* frame = nullptr;
    std::uint32_t offset = 0;  ///< From the start of the frame.
    std::uint32_t length = 0;

    /// The bytes from `begin` up to `end`, or as many of them as there are.
    [[nodiscard]] Payload slice(std::uint32_t begin, std::uint32_t end) const {
        end = std::min(end, length);
        begin = std::min(begin, end);
        return {frame, offset + begin, end - begin};
    }

    /// Calls take(packet::Bytes) for each contiguous piece. Returns how many bytes the capture lacks at the
    /// end.
    template <class Take>
    std::uint32_t read(Take take) const {
        std::uint32_t skip = offset;
        std::uint32_t left = length;
        for (const rte_mbuf* segment = frame; segment && left > 0; segment = segment->next) {
            if (skip >= segment->data_len) {
                skip -= segment->data_len;
                continue;
            }
            const std::uint32_t size = std::min(left, segment->data_len - skip);
            take(packet::Bytes{rte_pktmbuf_mtod_offset(segment, const std::uint8_t*, skip), size});
            left -= size;
            skip = 0;
        }
        return left;
    }
};

}  // namespace sluice::inspect
