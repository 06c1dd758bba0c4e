#pragma once

#include <atomic>
#include <compare>
#include <optional>
#include <set>
#include <string>
#include <vector>

#include "sluice/port/kernel_interface.hpp"
#include "sluice/port/kernel_overrides.hpp"
#include "sluice/port/kernel_receiver.hpp"
#include "sluice/port/packet_socket.hpp"

namespace sluice::port {

/// A `linux:NAME` device: a packet socket on one of the kernel's interfaces, with one RX queue and any number
/// of TX queues. It uses whichever interface has the name. While none has, it stays with the one that it is
/// bound to, which may have been renamed.
class KernelPort : public Port {
public:
    /// What it throws says what to do.
    KernelPort(const config::Interface& interface, unsigned tx_queues, bool promiscuous,
               const OffloadPools& pools);

    std::size_t receive(QueueId /*queue*/, std::span<rte_mbuf*> frames) override {
        return receiver_.receive(frames);
    }
    std::size_t transmit(QueueId queue, std::span<rte_mbuf*> frames) override;
    void set_gso_filter(QueueId /*queue*/, const GsoFilter& filter) override {
        receiver_.set_gso_filter(filter);
    }
    [[nodiscard]] rte_mbuf* prepare_gso(rte_mbuf* frame) const override {
        return seed_checksum(frame), frame;
    }
    [[nodiscard]] std::optional<int> rx_descriptor(QueueId /*queue*/) const override { return socket_.get(); }
    /// As of the last poll_link().
    [[nodiscard]] bool link_up() const override { return up_; }
    [[nodiscard]] DeviceLosses losses() const override;

    LinkState poll_link(const GracePeriod& wait_for_workers) override;
    void set_multicast(std::span<const packet::MacAddress> groups) override;
    void add_unicast(const packet::MacAddress& /*mac*/) override { promiscuous_ = true; }
    void add_vlan(config::VlanId /*vlan*/) override { promiscuous_ = true; }
    void set_mac(const std::optional<packet::MacAddress>& mac) override {
        configured_mac_ = mac;
        link_.mac = mac.value_or(link_.mac);
    }

private:
    /// A receive filter, as PACKET_ADD_MEMBERSHIP takes it. The kernel removes it when the socket closes.
    struct Membership {
        int index = 0;
        unsigned short type = 0;
        packet::MacAddress address;

        auto operator<=>(const Membership&) const = default;
    };
    /// Each is logged once for an interface.
    enum class Warning : std::uint8_t { macvlan_mac, shared_link_local, unreadable_gso };

    [[nodiscard]] int bound_index() const;
    bool attach(const KernelInterface::State& state);
    void follow(const KernelInterface::State& state);
    [[nodiscard]] std::optional<std::string> set_macvlan_mac(const KernelInterface::State& state);
    void remove_kernel_link_local(const KernelInterface::State& state);
    void update_memberships(const KernelInterface::State& state);
    void warn_once(Warning warning, const std::string& text);

    std::string name_;  ///< The interface's name in the config.
    std::optional<packet::MacAddress> configured_mac_;
    bool promiscuous_;
    KernelInterface interface_;
    os::FileDescriptor socket_ = open_packet_socket();
    KernelReceiver receiver_;

    // These belong to the host thread.
    LinkState link_;
    std::uint32_t carrier_losses_ = 0;
    std::optional<KernelOverrides> overrides_;
    std::vector<packet::MacAddress> groups_;
    std::set<Membership> memberships_;
    std::set<Warning> warned_;

    std::atomic<bool> up_ = false;
    mutable std::atomic<std::uint64_t> missed_ = 0;
    std::atomic<std::uint64_t> tx_errors_ = 0;
};

}  // namespace sluice::port
