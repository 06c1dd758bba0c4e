#pragma once

#include <atomic>

#include "sluice/port/port.hpp"

namespace sluice::port {

struct OffloadPools {
    const eal::MbufPool& frames;
    const eal::MbufPool& gso;  ///< Of OffloadReceiver::buffer_size.
};

/// Turns what a kernel or a guest hands to one RX queue into frames for a worker. It finishes checksums, and
/// segments each GSO packet that may not stay whole or finds no buffer. Only the constructor allocates.
class OffloadReceiver {
public:
    static constexpr std::uint32_t buffer_size = 65536 + 128;
    /// Both MACs of the Ethernet header that take_ip() makes up.
    static constexpr packet::MacAddress made_up_mac{{2, 0, 0, 0, 0, 1}};
    /// A VLAN tag that came beside its frame.
    using Tag = std::array<std::uint8_t, 4>;

    /// The pools must outlive it.
    OffloadReceiver(const OffloadPools& pools, std::size_t buffers);

    void set_filter(const GsoFilter& filter) { filter_ = filter; }

    /// Where to read a packet to. It may be another place after take().
    [[nodiscard]] FrameBytes buffer(std::size_t index) const {
        return {eal::data_of(buffers_[index].get()), buffer_size};
    }
    /// The frame for what was read there. Null if it is lost, or is left to fill() to segment.
    rte_mbuf* take(std::size_t index, std::size_t length, VirtioNetHeader header,
                   const std::optional<Tag>& tag = {});
    /// The same for a packet that came without an Ethernet header. Its frame gets one.
    rte_mbuf* take_ip(std::size_t index, std::size_t length, VirtioNetHeader header, packet::EtherType type);

    /// Whether a buffer still holds segments.
    [[nodiscard]] bool is_busy() const { return !segmenter_.done(); }
    /// As Port::receive(). `next` gives what take() does, or nothing once no packet is left.
    std::size_t fill(std::span<rte_mbuf*> frames, auto next) {
        std::size_t count = 0;
        while (count < frames.size()) {
            const std::optional<rte_mbuf*> frame = is_busy() ? copy_of(segmenter_.next()) : next();
            if (!frame) break;
            if (*frame != nullptr) frames[count++] = *frame;
        }
        return count;
    }

    /// Counts a packet that cannot be read.
    rte_mbuf* refuse() { return ++errors_, nullptr; }
    /// For any thread.
    [[nodiscard]] DeviceLosses losses() const { return {.rx_errors = errors_, .rx_no_mbuf = no_mbuf_}; }

private:
    rte_mbuf* take_frame(std::size_t index, FrameBytes bytes, const VirtioNetHeader& header);
    rte_mbuf* take_gso(eal::OwnedMbuf& buffer, FrameBytes bytes, const VirtioNetHeader& header);
    rte_mbuf* copy_of(packet::Bytes bytes);

    OffloadPools pools_;
    std::vector<eal::OwnedMbuf> buffers_;
    GsoFilter filter_;
    Segmenter segmenter_;
    std::atomic<std::uint64_t> errors_ = 0;
    std::atomic<std::uint64_t> no_mbuf_ = 0;
};

}  // namespace sluice::port
