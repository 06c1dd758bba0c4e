#pragma once

#include <bitset>
#include <vector>

#include "sluice/config/config.hpp"
#include "sluice/eal/mbuf.hpp"
#include "sluice/packet/headers.hpp"
#include "sluice/port/offload.hpp"

/// GSO packets that stay whole on their way through the router. See eal::gso_flag.
namespace sluice::port {

/// Which of a port's GSO packets may stay whole. By default none.
struct GsoFilter {
    /// Above every MTU, so that no fast path has to know of them.
    std::uint32_t min_ip_length = UINT32_MAX;
    /// By VLAN, with 0 for none: where a rule could tell the segments from the whole.
    std::bitset<4096> segmented;
};

/// One for each port.
std::vector<GsoFilter> gso_filters(const config::Config& config);

/// Makes `frame` a GSO packet of `bytes`, which lie in its buffer, if they are plain TCP or UDP that the
/// filter allows.
bool keep_whole(rte_mbuf* frame, FrameBytes bytes, const VirtioNetHeader& header, const GsoFilter& filter);

/// The IP length of a GSO packet's longest segment.
inline std::uint32_t segment_length(const rte_mbuf* frame) {
    return frame->l3_len + frame->l4_len + frame->tso_segsz;
}

inline bool is_tcp_gso(const rte_mbuf* frame) {
    return frame->l4_len != packet::udp::size;
}

/// It writes over the packet.
Segmenter segmenter_of(rte_mbuf* frame);

/// Leaves the pseudo-header's sum in a GSO packet's checksum, and sets `l2_len`. Call after the last rewrite.
void seed_checksum(rte_mbuf* frame);

/// What Linux is to be told of any frame. For a GSO packet, call seed_checksum() first.
VirtioNetHeader virtio_header_of(const rte_mbuf* frame);

}  // namespace sluice::port
