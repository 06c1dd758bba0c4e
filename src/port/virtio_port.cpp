#include "sluice/port/virtio_port.hpp"

#include <thread>

#include <fmt/format.h>
#include <rte_eth_vhost.h>
#include <rte_ethdev.h>

namespace sluice::port {
namespace {

int forget_guest(std::uint16_t /*port*/, rte_eth_event_type /*event*/, void* argument, void* /*result*/) {
    auto& guest = *static_cast<VirtioPort::Guest*>(argument);
    const std::lock_guard lock{guest.mutex};
    guest.is_attached = guest.takes_tso = false;
    return 0;
}

/// The vhost library sends a guest GSO packets whether or not it has agreed to them.
bool has_agreed_to_tso(std::uint16_t port) {
    constexpr std::uint64_t guest_checksum_tso4_and_tso6 = 1U << 1 | 1U << 7 | 1U << 8;
    std::uint64_t features = 0;
    const int guest = rte_eth_vhost_get_vid_from_port_id(port);
    return guest >= 0 && rte_vhost_get_negotiated_features(guest, &features) == 0 &&
           (features & guest_checksum_tso4_and_tso6) == guest_checksum_tso4_and_tso6;
}

rte_mbuf* finish_offloads(rte_mbuf* frame, OffloadReceiver& offloads) {
    const bool is_tso = (frame->ol_flags & RTE_MBUF_F_RX_LRO) != 0 &&
                        (frame->packet_type & RTE_PTYPE_L4_MASK) == RTE_PTYPE_L4_TCP;
    if (!is_tso && (frame->ol_flags & RTE_MBUF_F_RX_L4_CKSUM_MASK) != RTE_MBUF_F_RX_L4_CKSUM_NONE)
        return frame;
    if (!is_tso && frame->nb_segs == 1)
        return compute_checksum({eal::data_of(frame), frame->data_len}), frame;

    const eal::OwnedMbuf chain{frame};
    if (frame->pkt_len > OffloadReceiver::buffer_size) return offloads.refuse();
    const FrameBytes bytes = offloads.buffer(0).first(frame->pkt_len);
    eal::copy_out(frame, bytes.data());
    if (is_tso)
        return offloads.take(0, bytes.size(),
                             {.gso_type = VirtioNetHeader::tcp_ipv4,
                              .gso_size = static_cast<std::uint16_t>(frame->tso_segsz)});
    compute_checksum(bytes);
    return offloads.take(0, bytes.size(), {});
}

}  // namespace

VirtioPort::VirtioPort(EthdevId id, const EthdevSettings& settings, const OffloadPools& pools)
    : EthdevPort(id, settings, pools.frames) {
    for (unsigned queue = 0; queue < traits_.rx_queues; ++queue) rx_queues_.emplace_back(pools);
    if (settings.driver != config::Driver::vhost) return;
    guest_ = std::make_unique<Guest>();
    rte_eth_dev_callback_register(id_, RTE_ETH_EVENT_INTR_LSC, forget_guest, guest_.get());
}

VirtioPort::~VirtioPort() {
    // EAGAIN: the callback is running.
    while (guest_ && rte_eth_dev_callback_unregister(id_, RTE_ETH_EVENT_INTR_LSC, forget_guest,
                                                     guest_.get()) == -EAGAIN)
        std::this_thread::yield();
    for (const RxQueue& queue : rx_queues_) rte_pktmbuf_free_bulk(queue.waiting.data(), queue.waiting.size());
}

std::size_t VirtioPort::receive(QueueId queue, std::span<rte_mbuf*> frames) {
    RxQueue& rx = rx_queues_[fmt::underlying(queue)];
    if (rx.waiting.empty() && !rx.offloads.is_busy())
        rx.waiting = std::span{rx.received}.first(EthdevPort::receive(queue, rx.received));
    return rx.offloads.fill(frames, [&rx]() -> std::optional<rte_mbuf*> {
        if (rx.waiting.empty()) return std::nullopt;
        return finish_offloads(std::exchange(rx.waiting, rx.waiting.subspan(1)).front(), rx.offloads);
    });
}

void VirtioPort::set_gso_filter(QueueId queue, const GsoFilter& filter) {
    rx_queues_[fmt::underlying(queue)].offloads.set_filter(filter);
}

rte_mbuf* VirtioPort::prepare_gso(rte_mbuf* frame) const {
    return (guest_ ? guest_->takes_tso.load() : has_tso_) && request_tso(frame) ? frame : nullptr;
}

std::optional<int> VirtioPort::rx_descriptor(QueueId queue) const {
    const int descriptor =
        settings_.rx_interrupts ? rte_eth_dev_rx_intr_ctl_q_get_fd(id_, fmt::underlying(queue)) : -1;
    return descriptor >= 0 ? std::optional{descriptor} : std::nullopt;
}

bool VirtioPort::set_rx_interrupt(QueueId queue, bool enabled) {
    const auto set = [&] {
        return (enabled ? rte_eth_dev_rx_intr_enable : rte_eth_dev_rx_intr_disable)(
                   id_, fmt::underlying(queue)) == 0;
    };
    if (!guest_) return set();
    const std::unique_lock lock{guest_->mutex, std::try_to_lock};
    return lock && guest_->is_attached && set();
}

DeviceLosses VirtioPort::losses() const {
    DeviceLosses losses = EthdevPort::losses();
    for (const RxQueue& queue : rx_queues_) {
        losses.rx_errors += queue.offloads.losses().rx_errors;
        losses.rx_no_mbuf += queue.offloads.losses().rx_no_mbuf;
    }
    return losses;
}

LinkState VirtioPort::poll_link(const GracePeriod& wait_for_workers) {
    if (!guest_) return EthdevPort::poll_link(wait_for_workers);
    const std::lock_guard lock{guest_->mutex};
    const LinkState state = EthdevPort::poll_link(wait_for_workers);
    guest_->is_attached = state.up;
    guest_->takes_tso = state.up && has_agreed_to_tso(id_);
    return state;
}

}  // namespace sluice::port
