#pragma once

#include "sluice/os/file_descriptor.hpp"
#include "sluice/port/offload_receiver.hpp"

namespace sluice::port {

/// A `net_tap` device, with one RX queue and any number of TX queues. DPDK's driver passes no offloads, and
/// so is used only for arguments other than `iface`.
class TapPort : public Port {
public:
    static bool can_open(const config::Device& device);

    /// What it throws says what to do.
    TapPort(const config::Interface& interface, unsigned tx_queues, const OffloadPools& pools);

    std::size_t receive(QueueId queue, std::span<rte_mbuf*> frames) override;
    std::size_t transmit(QueueId queue, std::span<rte_mbuf*> frames) override;
    void set_gso_filter(QueueId /*queue*/, const GsoFilter& filter) override { offloads_.set_filter(filter); }
    [[nodiscard]] rte_mbuf* prepare_gso(rte_mbuf* frame) const override {
        return seed_checksum(frame), frame;
    }
    [[nodiscard]] std::optional<int> rx_descriptor(QueueId /*queue*/) const override { return file_.get(); }
    /// The tap may be in another namespace, where its state cannot be read.
    [[nodiscard]] bool link_up() const override { return true; }
    [[nodiscard]] DeviceLosses losses() const override;

private:
    os::FileDescriptor file_;
    OffloadReceiver offloads_;
    std::atomic<std::uint64_t> tx_errors_ = 0;
};

}  // namespace sluice::port
