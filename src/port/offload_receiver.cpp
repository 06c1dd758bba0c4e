#include "sluice/port/offload_receiver.hpp"

#include <cstring>
#include <utility>

namespace sluice::port {

OffloadReceiver::OffloadReceiver(const OffloadPools& pools, std::size_t buffers)
    : pools_(pools), buffers_(buffers) {
    for (eal::OwnedMbuf& buffer : buffers_) {
        buffer.reset(rte_pktmbuf_alloc(pools_.gso.get()));
        if (!buffer) throw std::bad_alloc{};
    }
}

rte_mbuf* OffloadReceiver::take(std::size_t index, std::size_t length, VirtioNetHeader header,
                                const std::optional<Tag>& tag) {
    if (length < packet::ethernet::size || length > buffer_size) return refuse();
    FrameBytes bytes = buffer(index).first(length);
    if (tag) {  // Into the mbuf's headroom.
        bytes = {bytes.data() - tag->size(), length + tag->size()};
        std::memmove(bytes.data(), &bytes[tag->size()], packet::ethernet::type);
        packet::store(&bytes[packet::ethernet::type], *tag);
        header.checksum.start += tag->size();
    }
    return take_frame(index, bytes, header);
}

rte_mbuf* OffloadReceiver::take_ip(std::size_t index, std::size_t length, VirtioNetHeader header,
                                   packet::EtherType type) {
    if (length > buffer_size) return refuse();
    // The header goes into the mbuf's headroom.
    const FrameBytes bytes{buffer(index).data() - packet::ethernet::size, length + packet::ethernet::size};
    packet::store(bytes.data(), std::array{made_up_mac, made_up_mac});
    packet::store_be16(&bytes[packet::ethernet::type], static_cast<std::uint16_t>(type));
    header.checksum.start += packet::ethernet::size;
    return take_frame(index, bytes, header);
}

rte_mbuf* OffloadReceiver::take_frame(std::size_t index, FrameBytes bytes, const VirtioNetHeader& header) {
    if (header.gso_type != VirtioNetHeader::none) return take_gso(buffers_[index], bytes, header);
    const bool is_unfinished = (header.flags & VirtioNetHeader::needs_checksum) != 0;
    return !is_unfinished || finish_checksum(bytes, header.checksum) ? copy_of(bytes) : refuse();
}

rte_mbuf* OffloadReceiver::take_gso(eal::OwnedMbuf& buffer, FrameBytes bytes, const VirtioNetHeader& header) {
    const int type = header.gso_type & ~VirtioNetHeader::ecn_bit;
    if (type != VirtioNetHeader::tcp_ipv4 && type != VirtioNetHeader::tcp_ipv6 &&
        type != VirtioNetHeader::udp)
        return refuse();
    if (eal::OwnedMbuf spare{rte_pktmbuf_alloc(pools_.gso.get())};
        spare && keep_whole(buffer.get(), bytes, header, filter_))
        return std::exchange(buffer, std::move(spare)).release();

    std::optional<std::size_t> transport;
    if ((header.flags & VirtioNetHeader::needs_checksum) != 0) transport = header.checksum.start;
    const auto segmenter =
        Segmenter::of(bytes, type == VirtioNetHeader::udp ? packet::Protocol::udp : packet::Protocol::tcp,
                      header.gso_size, transport);
    if (!segmenter) return refuse();
    segmenter_ = *segmenter;
    return nullptr;
}

rte_mbuf* OffloadReceiver::copy_of(packet::Bytes bytes) {
    rte_mbuf* frame = pools_.frames.copy_of(bytes);
    if (frame == nullptr) ++no_mbuf_;
    return frame;
}

}  // namespace sluice::port
