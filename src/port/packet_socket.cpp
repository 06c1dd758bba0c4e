#include "sluice/port/packet_socket.hpp"

#include <algorithm>
#include <array>
#include <cerrno>
#include <tuple>

#include <linux/if_ether.h>

#include "sluice/port/port.hpp"

namespace sluice::port {
namespace {

/// Goes past the system's limit if the process has CAP_NET_ADMIN, else up to it.
void enlarge_buffers(const os::FileDescriptor& socket) {
    constexpr int bytes = 8 << 20;
    if (!os::set_option(socket, SOL_SOCKET, SO_RCVBUFFORCE, bytes))
        std::ignore = os::set_option(socket, SOL_SOCKET, SO_RCVBUF, bytes);
    if (!os::set_option(socket, SOL_SOCKET, SO_SNDBUFFORCE, bytes))
        std::ignore = os::set_option(socket, SOL_SOCKET, SO_SNDBUF, bytes);
}

/// Frames as sendmmsg takes them.
class SendBatch {
public:
    /// False if there is no room for it.
    bool add(const rte_mbuf* frame, int ip_device) {
        if (count_ == messages_.size() || used_ + 1 + frame->nb_segs > parts_.size()) return false;
        headers_[count_] = virtio_header_of(frame);
        msghdr& message = messages_[count_].msg_hdr;
        message = {.msg_iov = &parts_[used_], .msg_iovlen = frame->nb_segs + 1U};
        parts_[used_++] = {&headers_[count_], sizeof(VirtioNetHeader)};
        for (const rte_mbuf* part = frame; part != nullptr; part = part->next)
            parts_[used_++] = {eal::data_of(part), part->data_len};
        if (ip_device != 0) {
            std::uint8_t* data = eal::data_of(frame);
            addresses_[count_] = {ip_device, data};
            message.msg_name = &addresses_[count_];
            message.msg_namelen = sizeof(PacketAddress);
            message.msg_iov[1] = {data + packet::ethernet::size,
                                  frame->data_len - std::size_t{packet::ethernet::size}};
        }
        ++count_;
        return true;
    }

    /// Returns how many frames were sent or refused. A refused one is counted and dropped.
    std::size_t send(const os::FileDescriptor& socket, std::atomic<std::uint64_t>& refused) {
        std::size_t done = 0;
        const auto send_rest = [&] { return sendmmsg(socket.get(), &messages_[done], count_ - done, 0); };
        while (done < count_) {
            int sent = send_rest();
            // These may be the socket's pending error, left by a receive or by a link that was down.
            if (sent < 0 && (errno == EINVAL || errno == ENETDOWN)) sent = send_rest();
            if (sent < 0 && errno == EAGAIN) break;
            if (sent < 0) ++refused;
            done += std::max(sent, 1);
        }
        return done;
    }

private:
    std::array<PacketAddress, burst_size> addresses_;
    std::array<VirtioNetHeader, burst_size> headers_;
    std::array<mmsghdr, burst_size> messages_;
    std::array<iovec, 4 * burst_size> parts_;
    std::size_t count_ = 0;
    std::size_t used_ = 0;
};

}  // namespace

os::FileDescriptor open_packet_socket() {
    os::FileDescriptor socket = os::open_socket(AF_PACKET, SOCK_RAW);
    if (!socket) return socket;
    enlarge_buffers(socket);
    // Where the kernel lacks this option, the receiver skips outgoing frames.
    std::ignore = os::set_option(socket, SOL_PACKET, PACKET_IGNORE_OUTGOING, 1);
    const bool is_ready = os::set_option(socket, SOL_PACKET, PACKET_VNET_HDR, 1) &&
                          os::set_option(socket, SOL_PACKET, PACKET_AUXDATA, 1);
    return is_ready ? std::move(socket) : os::FileDescriptor{};
}

bool bind_packet_socket(const os::FileDescriptor& socket, int index) {
    const sockaddr_ll address{
        .sll_family = AF_PACKET, .sll_protocol = packet::swap16(ETH_P_ALL), .sll_ifindex = index};
    return bind(socket.get(), reinterpret_cast<const sockaddr*>(&address), sizeof address) == 0;
}

std::size_t send_frames(const os::FileDescriptor& socket, std::span<rte_mbuf*> frames,
                        std::atomic<std::uint64_t>& refused, int ip_device) {
    SendBatch batch;
    for (const rte_mbuf* frame : frames) {
        if (!batch.add(frame, ip_device)) break;
    }
    const std::size_t taken = batch.send(socket, refused);
    rte_pktmbuf_free_bulk(frames.data(), taken);
    return taken;
}

std::uint64_t take_missed_frames(const os::FileDescriptor& socket) {
    tpacket_stats since_last_read{};
    socklen_t size = sizeof since_last_read;
    getsockopt(socket.get(), SOL_PACKET, PACKET_STATISTICS, &since_last_read, &size);
    return since_last_read.tp_drops;
}

}  // namespace sluice::port
