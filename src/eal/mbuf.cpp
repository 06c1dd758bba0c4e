#include "sluice/eal/mbuf.hpp"

#include <algorithm>
#include <cstring>
#include <stdexcept>

#include <fmt/format.h>
#include <rte_eal.h>
#include <rte_errno.h>
#include <rte_mbuf_dyn.h>

namespace sluice::eal {
namespace {

rte_mempool* create_pool(std::size_t count, std::uint32_t frame_room, Heap heap) {
    const std::uint32_t room = frame_room + RTE_PKTMBUF_HEADROOM;
    const unsigned lcore_cache = std::min<std::size_t>(room > UINT16_MAX ? 16 : 256, count / 16);
    rte_pktmbuf_pool_private layout{
        .mbuf_data_room_size = static_cast<std::uint16_t>(std::min<std::uint32_t>(room, UINT16_MAX))};
    // Without huge pages DPDK starts each mbuf on a 4 KiB page of its own, for DMA's sake, and then all of
    // them compete for one set of the CPU's caches. Virtual ports do no DMA.
    const bool dma = rte_eal_has_hugepages() != 0 || rte_eal_has_pci() != 0;
    return rte_mempool_create(unique_name("mbufs").c_str(), count, sizeof(rte_mbuf) + room, lcore_cache,
                              sizeof layout, rte_pktmbuf_pool_init, &layout, rte_pktmbuf_init, nullptr,
                              static_cast<int>(heap), dma ? 0 : RTE_MEMPOOL_F_NO_IOVA_CONTIG);
}

}  // namespace

CaptureMark& capture_mark(rte_mbuf* frame) {
    static const int offset = [] {
        const rte_mbuf_dynfield field{"sluice_capture_mark", sizeof(CaptureMark), alignof(CaptureMark), 0};
        const int registered = rte_mbuf_dynfield_register(&field);
        if (registered < 0) throw std::runtime_error("the mbuf has no room for a replay's packet numbers");
        return registered;
    }();
    return *RTE_MBUF_DYNFIELD(frame, offset, CaptureMark*);
}

MbufPool::MbufPool(std::size_t count, std::uint32_t frame_room, Heap heap)
    : pool_(create_pool(count, frame_room, heap), &rte_mempool_free) {
    if (pool_) return;
    throw std::runtime_error(fmt::format(
        "cannot get {} MiB for {} packet buffers: {}; free some memory or huge pages, or use fewer workers",
        bytes_for(count, frame_room) >> 20, count, rte_strerror(rte_errno)));
}

std::uint32_t MbufPool::room_for(std::uint32_t mtu) {
    // NICs count their buffers in whole KiB.
    return RTE_ALIGN_CEIL(std::clamp(mtu, 1500U, max_unchained_mtu) + frame_overhead, 1024U);
}

std::size_t MbufPool::bytes_for(std::size_t count, std::uint32_t frame_room) {
    constexpr std::size_t pool_overhead = 192;
    return count * (sizeof(rte_mbuf) + RTE_PKTMBUF_HEADROOM + frame_room + pool_overhead);
}

rte_mbuf* frame_of(packet::Bytes bytes, rte_mempool* pool) {
    rte_mbuf* frame = rte_pktmbuf_alloc(pool);
    if (frame == nullptr || append(frame, bytes)) return frame;
    rte_pktmbuf_free(frame);
    return nullptr;
}

bool append(rte_mbuf* frame, packet::Bytes bytes) {
    for (rte_mbuf* last = rte_pktmbuf_lastseg(frame); !bytes.empty();) {
        if (rte_pktmbuf_tailroom(last) == 0) {
            last = last->next = rte_pktmbuf_alloc(frame->pool);
            if (last == nullptr) return false;
            ++frame->nb_segs;
        }
        const std::size_t part = std::min<std::size_t>(bytes.size(), rte_pktmbuf_tailroom(last));
        std::memcpy(data_of(last) + last->data_len, bytes.data(), part);
        last->data_len += part;
        frame->pkt_len += part;
        bytes = bytes.subspan(part);
    }
    return true;
}

void copy_out(const rte_mbuf* frame, std::uint8_t* to) {
    for (; frame != nullptr; frame = frame->next) to = std::copy_n(data_of(frame), frame->data_len, to);
}

void copy_out(const rte_mbuf* frame, std::vector<std::uint8_t>& bytes) {
    for (; frame != nullptr; frame = frame->next) {
        bytes.insert(bytes.end(), data_of(frame), data_of(frame) + frame->data_len);
    }
}

}  // namespace sluice::eal
