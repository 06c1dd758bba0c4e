#pragma once

#include <array>
#include <atomic>
#include <span>

#include <linux/if_packet.h>

#include "sluice/eal/mbuf.hpp"
#include "sluice/os/file_descriptor.hpp"
#include "sluice/packet/bytes.hpp"
#include "sluice/packet/headers.hpp"

/// The packet sockets of `linux:` and `kernel:` ports. KernelReceiver reads them.
namespace sluice::port {

/// Where sendmsg() is to send a packet: to an interface, as the protocol that an Ethernet header names.
struct PacketAddress {
    PacketAddress() = default;
    PacketAddress(int index, const std::uint8_t* ethernet_header)
        : start{.sll_family = AF_PACKET,
                .sll_protocol = packet::load<std::uint16_t>(ethernet_header + packet::ethernet::type),
                .sll_ifindex = index},
          rest{} {}

    sockaddr_ll start;
    std::array<std::uint8_t, 8> rest;  ///< Linux wants room for an IPv6 tunnel's link-layer address.
};

/// An unbound socket with large buffers, which passes offloads and VLAN tags. False, with errno set, if it
/// cannot be opened.
os::FileDescriptor open_packet_socket();

/// From now on the socket receives every frame that arrives on the interface with this index.
[[nodiscard]] bool bind_packet_socket(const os::FileDescriptor& socket, int index);

/// As Port::transmit(). Frames that the kernel refuses are dropped, and counted in `refused`. If `ip_device`
/// is not 0, the frames go to the interface with that index, without their Ethernet headers.
std::size_t send_frames(const os::FileDescriptor& socket, std::span<rte_mbuf*> frames,
                        std::atomic<std::uint64_t>& refused, int ip_device = 0);

/// How many frames have found the socket's receive buffer full since the last call.
std::uint64_t take_missed_frames(const os::FileDescriptor& socket);

}  // namespace sluice::port
