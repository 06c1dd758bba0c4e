#pragma once

#include <chrono>
#include <memory>
#include <vector>

#include <rte_mbuf.h>

#include "sluice/eal/heap.hpp"
#include "sluice/packet/parse.hpp"

namespace sluice::eal {

/// Marks a frame that must not be counted as forwarded: one that the router generated, or a fragment that it
/// made, other than the first. DPDK leaves this bit free for applications.
inline constexpr std::uint64_t extra_frame_flag = RTE_MBUF_F_LAST_FREE;

/// Marks a frame that was read from a capture, and has a CaptureMark.
inline constexpr std::uint64_t captured_flag = RTE_MBUF_F_LAST_FREE >> 1;

/// Marks a frame that enters at the interface in its CaptureMark, whatever its port and its tags.
inline constexpr std::uint64_t entry_flag = RTE_MBUF_F_LAST_FREE >> 3;

/// Marks a GSO packet: TCP or UDP that is longer than any MTU, and stands for several segments. It lies in
/// one mbuf, which has `l3_len`, `l4_len` and `tso_segsz` set. Its transport checksum means nothing.
inline constexpr std::uint64_t gso_flag = RTE_MBUF_F_LAST_FREE >> 4;

/// These three are for `sluice capture`. port_flag: the mbuf's `port` holds the ingress port's interface.
/// missed_flag: the packet missed the cache. uncached_flag: the packet was not looked up in the cache.
inline constexpr std::uint64_t port_flag = RTE_MBUF_F_LAST_FREE >> 5, missed_flag = RTE_MBUF_F_LAST_FREE >> 6,
                               uncached_flag = RTE_MBUF_F_LAST_FREE >> 7;

struct FreeMbuf {
    void operator()(rte_mbuf* frame) const { rte_pktmbuf_free(frame); }
};
using OwnedMbuf = std::unique_ptr<rte_mbuf, FreeMbuf>;

/// What a replay knows of a packet beyond its bytes. It is kept in the mbuf's dynamic fields.
struct CaptureMark {
    std::uint64_t number;  ///< Counted from 0.
    std::chrono::nanoseconds time;
    std::uint32_t missing;      ///< Bytes that the snap length cut off.
    packet::InterfaceId entry;  ///< With entry_flag.
};

/// For frames with captured_flag, and their fragments.
CaptureMark& capture_mark(rte_mbuf* frame);

inline std::uint8_t* data_of(const rte_mbuf* frame) {
    return rte_pktmbuf_mtod(frame, std::uint8_t*);
}

inline bool is_gso(const rte_mbuf* frame) {
    return (frame->ol_flags & gso_flag) != 0;
}

inline packet::Origin origin_of(const rte_mbuf* frame) {
    return (frame->ol_flags & captured_flag) != 0 ? packet::Origin::capture : packet::Origin::wire;
}

/// The frame's length, including the bytes that a capture's snap length cut off.
inline std::uint32_t wire_length(rte_mbuf* frame) {
    return frame->pkt_len + (origin_of(frame) == packet::Origin::capture ? capture_mark(frame).missing : 0);
}

/// Parses the IP packet at `offset`, whose headers must lie in the first mbuf.
inline packet::ParsedIp parse_ip_in(rte_mbuf* frame, unsigned offset, packet::Family family) {
    return packet::parse_ip(family, {data_of(frame) + offset, frame->data_len - offset},
                            wire_length(frame) - offset, origin_of(frame));
}

/// A frame that holds a copy of `bytes`, chained if need be, or null if the pool is empty.
rte_mbuf* frame_of(packet::Bytes bytes, rte_mempool* pool);

/// A pool of mbufs. Any thread may use it.
class MbufPool {
public:
    /// What drivers want in an mbuf beyond the MTU. Ethernet with two tags and the CRC takes 26 bytes, virtio
    /// 30, and a slot of af_packet's ring 84.
    static constexpr std::uint32_t frame_overhead = 96;
    /// Frames of a larger MTU are chained, since NICs take buffers of less than 16 KiB.
    static constexpr std::uint32_t max_unchained_mtu = 15 * 1024 - frame_overhead;

    /// Each mbuf has at least `frame_room` bytes, although its 16-bit length fields cover only 64 KiB less
    /// the headroom. Throws if the heap lacks the memory.
    MbufPool(std::size_t count, std::uint32_t frame_room, Heap heap);

    /// The room that holds any frame of that MTU in one mbuf, up to max_unchained_mtu.
    static std::uint32_t room_for(std::uint32_t mtu);
    /// About how much memory such a pool takes.
    static std::size_t bytes_for(std::size_t count, std::uint32_t frame_room);

    [[nodiscard]] rte_mbuf* copy_of(packet::Bytes bytes) const { return frame_of(bytes, pool_.get()); }

    [[nodiscard]] std::size_t in_use() const { return rte_mempool_in_use_count(pool_.get()); }
    [[nodiscard]] rte_mempool* get() const { return pool_.get(); }

private:
    std::unique_ptr<rte_mempool, decltype(&rte_mempool_free)> pool_;
};

/// Appends `bytes` to a frame, chaining more mbufs if needed. Returns false if the pool runs out.
bool append(rte_mbuf* frame, packet::Bytes bytes);

/// Copies all of a frame's bytes to `to`.
void copy_out(const rte_mbuf* frame, std::uint8_t* to);
/// Adds all of a frame's bytes to `bytes`.
void copy_out(const rte_mbuf* frame, std::vector<std::uint8_t>& bytes);

}  // namespace sluice::eal
