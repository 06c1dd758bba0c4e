#pragma once

#include <algorithm>
#include <vector>

#include <rte_mbuf_core.h>

#include "sluice/packet/parse.hpp"
#include "sluice/trace/frame_builder.hpp"

namespace sluice::test {

/// A parsed Ethernet frame in a chain of mbufs that belong to no pool.
class LooseFrame {
public:
    static constexpr unsigned ip_offset = 14;

    struct Layout {
        std::size_t segment_bytes = 2048;
        std::size_t cut_bytes = 0;  ///< Missing from the end, as with a snap length.
    };

    LooseFrame(const packet::FlowKey& key, trace::FrameOptions options, Layout layout) {
        options.length = 0;
        bytes_ = trace::build_frame(key, options);
        const std::size_t captured = bytes_.size() - layout.cut_bytes;
        if (layout.cut_bytes == 0) bytes_.insert(bytes_.end(), 6, '!');  // Link padding need not be zeros.
        const std::size_t wire_length = bytes_.size();
        if (layout.cut_bytes != 0) bytes_.resize(captured);
        ip_ = packet::parse_ip(key.family(), packet::Bytes(bytes_).subspan(ip_offset),
                               wire_length - ip_offset, packet::Origin::capture);

        chain_.resize((bytes_.size() + layout.segment_bytes - 1) / layout.segment_bytes);
        for (std::size_t i = 0, at = 0; i < chain_.size(); ++i, at += layout.segment_bytes) {
            chain_[i].buf_addr = &bytes_[at];
            chain_[i].data_len = std::min(layout.segment_bytes, bytes_.size() - at);
            chain_[i].next = i + 1 < chain_.size() ? &chain_[i + 1] : nullptr;
        }
    }
    LooseFrame(LooseFrame&&) = default;

    [[nodiscard]] const rte_mbuf* mbuf() const { return chain_.data(); }
    [[nodiscard]] const packet::ParsedIp& ip() const { return ip_; }

private:
    std::vector<std::uint8_t> bytes_;
    std::vector<rte_mbuf> chain_;
    packet::ParsedIp ip_;
};

}  // namespace sluice::test
