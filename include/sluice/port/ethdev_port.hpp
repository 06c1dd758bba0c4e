#pragma once

#include <atomic>
#include <chrono>
#include <future>
#include <mutex>
#include <optional>
#include <set>
#include <vector>

#include "sluice/port/ethdev_setup.hpp"
#include "sluice/port/kernel_interface.hpp"
#include "sluice/port/port.hpp"

namespace sluice::port {

/// One of DPDK's ports, which it configures and starts, and in the end closes.
///
/// When the driver asks for a reset, poll_link() takes the port from the workers and reports its link down
/// until the device has started again. That can take seconds, so it runs on a thread of its own.
class EthdevPort : public Port {
public:
    EthdevPort(EthdevId id, const EthdevSettings& settings, const eal::MbufPool& pool);
    EthdevPort(const EthdevPort&) = delete;
    EthdevPort& operator=(const EthdevPort&) = delete;
    ~EthdevPort() override;

    std::size_t receive(QueueId queue, std::span<rte_mbuf*> frames) override;
    std::size_t transmit(QueueId queue, std::span<rte_mbuf*> frames) override;
    [[nodiscard]] rte_mbuf* prepare_gso(rte_mbuf* frame) const override;
    [[nodiscard]] bool at_end() const override;
    [[nodiscard]] bool link_up() const override;
    [[nodiscard]] DeviceLosses losses() const override;
    LinkState poll_link(const GracePeriod& wait_for_workers) override;
    void set_multicast(std::span<const packet::MacAddress> groups) override;
    void add_unicast(const packet::MacAddress& mac) override;
    void add_vlan(config::VlanId vlan) override;

protected:
    /// Sets a TCP GSO packet's offload flags. False if it is UDP, or the driver refuses it.
    bool request_tso(rte_mbuf* frame) const;

    const std::uint16_t id_;
    const EthdevSettings settings_;
    bool has_tso_ = false;

private:
    using Clock = std::chrono::steady_clock;

    void start();
    void close();
    void suspend(const GracePeriod& wait_for_workers);
    void poll_reset();
    void reset_device();
    void resume();

    rte_mempool* const pool_;
    std::optional<KernelInterface> kernel_;
    /// The RSS types, if they leave out the ports of some protocol.
    std::optional<std::uint64_t> partial_rss_;
    /// While false, only the reset uses the device. It changes under `control_`.
    std::atomic<bool> running_ = true;
    std::atomic<bool> reset_requested_ = false;

    // Only for the host thread.
    packet::MacAddress mac_;
    std::vector<packet::MacAddress> groups_;
    std::set<packet::MacAddress> other_macs_;
    std::set<config::VlanId> other_vlans_;
    QueueCounts queues_;
    std::future<void> reset_;
    std::optional<Clock::time_point> retry_at_;  ///< Set once a reset has failed.

    mutable std::mutex control_;   ///< Drivers expect one caller at a time outside their bursts.
    mutable DeviceLosses losses_;  ///< As last read.
    DeviceLosses losses_before_reset_;
};

}  // namespace sluice::port
