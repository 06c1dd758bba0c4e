#include "sluice/port/kernel_receiver.hpp"

#include <algorithm>
#include <cerrno>

#include <net/if_arp.h>

#include "sluice/packet/headers.hpp"

namespace sluice::port {
namespace {

/// The kernel takes a frame's outer tag off, and reports it beside the frame.
std::optional<OffloadReceiver::Tag> stripped_tag(const msghdr& message) {
    const cmsghdr* control = CMSG_FIRSTHDR(&message);
    if (control == nullptr || control->cmsg_type != PACKET_AUXDATA) return std::nullopt;
    const auto data = packet::load<tpacket_auxdata>(CMSG_DATA(control));
    if ((data.tp_status & TP_STATUS_VLAN_VALID) == 0) return std::nullopt;
    OffloadReceiver::Tag tag{};
    packet::store_be16(tag.data(), data.tp_vlan_tpid);
    packet::store_be16(&tag[2], data.tp_vlan_tci);
    return tag;
}

}  // namespace

KernelReceiver::KernelReceiver(const os::FileDescriptor& socket, const OffloadPools& pools)
    : socket_(socket), offloads_(pools, batch) {
    for (std::size_t slot = 0; slot < batch; ++slot) prepare_slot(slot);
}

std::size_t KernelReceiver::receive(std::span<rte_mbuf*> frames) {
    if (!offloads_.is_busy() && taken_ == filled_) read_batch();
    return offloads_.fill(
        frames, [this] { return taken_ < filled_ ? std::optional{take_frame(taken_++)} : std::nullopt; });
}

void KernelReceiver::read_batch() {
    for (std::size_t slot = 0; slot < filled_; ++slot) prepare_slot(slot);
    const int count = recvmmsg(socket_.get(), messages_.data(), batch, 0, nullptr);
    if (count < 0 && errno == EINVAL) {
        offloads_.refuse();
        unreadable_gso_ = true;
    }
    filled_ = std::max(count, 0);
    taken_ = 0;
}

void KernelReceiver::prepare_slot(std::size_t index) {
    Slot& slot = slots_[index];
    slot.parts = {
        {{&slot.header, sizeof slot.header}, {offloads_.buffer(index).data(), OffloadReceiver::buffer_size}}};
    messages_[index].msg_hdr = {.msg_name = &slot.from,
                                .msg_namelen = sizeof slot.from,
                                .msg_iov = slot.parts.data(),
                                .msg_iovlen = slot.parts.size(),
                                .msg_control = slot.control.data(),
                                .msg_controllen = slot.control.size()};
}

rte_mbuf* KernelReceiver::take_frame(std::size_t index) {
    const Slot& slot = slots_[index];
    const mmsghdr& message = messages_[index];
    if (slot.from.sll_pkttype == PACKET_OUTGOING) return nullptr;
    if ((message.msg_hdr.msg_flags & MSG_TRUNC) != 0) return offloads_.refuse();
    const std::size_t length = message.msg_len - sizeof slot.header;
    if (slot.from.sll_hatype != ARPHRD_ETHER)
        return offloads_.take_ip(index, length, slot.header,
                                 packet::EtherType{packet::swap16(slot.from.sll_protocol)});
    return offloads_.take(index, length, slot.header, stripped_tag(message.msg_hdr));
}

}  // namespace sluice::port
