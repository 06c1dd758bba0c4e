#pragma once

#include <optional>
#include <span>

#include "sluice/packet/parse.hpp"

/// Checksum and segmentation offload in software, for devices such as veth that pass on a kernel's frames
/// with that work undone. Nothing here allocates.
namespace sluice::port {

using FrameBytes = std::span<std::uint8_t>;

/// A checksum that covers the frame from `start` on, and whose field, `offset` bytes further, holds only the
/// pseudo-header's sum.
struct PartialChecksum {
    std::uint16_t start = 0;
    std::uint16_t offset = 0;
};

/// What precedes each frame on a tap, or on a socket with PACKET_VNET_HDR: the kernel's virtio_net_hdr, whose
/// header file is not valid C++.
struct VirtioNetHeader {
    enum Flag : std::uint8_t { needs_checksum = 1 };
    enum GsoType : std::uint8_t { none = 0, tcp_ipv4 = 1, tcp_ipv6 = 4, udp = 5, ecn_bit = 0x80 };

    std::uint8_t flags = 0;
    std::uint8_t gso_type = none;
    std::uint16_t header_length = 0;
    std::uint16_t gso_size = 0;
    PartialChecksum checksum;
};
static_assert(sizeof(VirtioNetHeader) == 10);

/// Computes it, or SCTP's CRC where the field is SCTP's. False if the field lies outside the frame.
bool finish_checksum(FrameBytes frame, PartialChecksum partial);

/// For devices that don't flag them: finds a TCP or UDP checksum that holds just the pseudo-header's sum.
/// Finishing one that was right by chance changes nothing.
std::optional<PartialChecksum> find_partial_checksum(packet::Bytes frame);

/// For devices that flag it and don't say where: computes the outermost TCP or UDP checksum, if there is one.
void compute_checksum(FrameBytes frame);

/// Segments a TCP or UDP GSO packet into the frames that a NIC would have sent. The packet may be inside one
/// tunnel. Each frame is built in place, over the bytes of those before it.
class Segmenter {
public:
    /// One with no frames left.
    Segmenter() = default;

    /// `transport` is where the TCP or UDP header starts, if the kernel said so. Fails if the headers don't
    /// fit.
    static std::optional<Segmenter> of(FrameBytes frame, packet::Protocol protocol,
                                       std::uint16_t segment_size, std::optional<std::size_t> transport);

    [[nodiscard]] bool done() const { return taken_ == payload_; }
    /// Valid until the next call. There must be one left.
    packet::Bytes next();

private:
    struct IpHeader {
        std::size_t at = 0;
        packet::IpAddress src;
        packet::IpAddress final_dst;  ///< The pseudo-header's, which a routing header may hold.
    };

    void update_ip(FrameBytes segment, const IpHeader& ip) const;
    void update_tcp(FrameBytes segment, bool is_last) const;

    FrameBytes frame_;
    IpHeader inner_;
    std::optional<IpHeader> outer_;
    std::optional<std::size_t> outer_udp_;
    packet::Protocol protocol_{};
    std::uint8_t tcp_flags_ = 0;
    std::size_t transport_ = 0;
    std::size_t headers_ = 0;
    std::size_t segment_size_ = 0;
    std::size_t payload_ = 0;
    std::size_t taken_ = 0;
};

}  // namespace sluice::port
