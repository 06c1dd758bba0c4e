#pragma once

#include <deque>

#include "sluice/port/ethdev_port.hpp"
#include "sluice/port/offload_receiver.hpp"

namespace sluice::port {

/// Either end of a virtio link: a guest's device, virtio-user, or vhost. Its peer leaves work to offload.
class VirtioPort : public EthdevPort {
public:
    VirtioPort(EthdevId id, const EthdevSettings& settings, const OffloadPools& pools);
    ~VirtioPort() override;

    std::size_t receive(QueueId queue, std::span<rte_mbuf*> frames) override;
    void set_gso_filter(QueueId queue, const GsoFilter& filter) override;
    [[nodiscard]] rte_mbuf* prepare_gso(rte_mbuf* frame) const override;
    [[nodiscard]] std::optional<int> rx_descriptor(QueueId queue) const override;
    bool set_rx_interrupt(QueueId queue, bool enabled) override;
    [[nodiscard]] DeviceLosses losses() const override;
    LinkState poll_link(const GracePeriod& wait_for_workers) override;

    /// What is known of a vhost port's guest. DPDK frees the guest's state just after a change of link.
    struct Guest {
        std::mutex mutex;  ///< Is held while that state is used.
        bool is_attached = false;
        std::atomic<bool> takes_tso = false;
    };

private:
    struct RxQueue {
        explicit RxQueue(const OffloadPools& pools) : offloads(pools, 1) {}

        OffloadReceiver offloads;
        std::array<rte_mbuf*, burst_size> received{};
        std::span<rte_mbuf*> waiting;  ///< The end of `received`.
    };

    std::deque<RxQueue> rx_queues_;
    std::unique_ptr<Guest> guest_;  ///< For vhost.
};

}  // namespace sluice::port
