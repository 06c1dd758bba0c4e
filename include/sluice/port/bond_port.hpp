#pragma once

#include <deque>

#include "sluice/port/ethdev_port.hpp"
#include "sluice/port/fast_lacp.hpp"

namespace sluice::port {

/// A member of a bond, as one of DPDK's ports. It closes that port in the end.
class BondMember {
public:
    /// `id` is a port that has not been started.
    BondMember(config::Device device, EthdevId id) : device_(std::move(device)), id_(id) {}
    /// For a port of Sluice's own, such as `linux:NAME`, which the bonding driver cannot use. A net_null
    /// device stands in for it, and passes each burst on.
    BondMember(config::Device device, std::unique_ptr<Port> port);
    BondMember(const BondMember&) = delete;
    BondMember& operator=(const BondMember&) = delete;
    ~BondMember() { close_ethdev(id_); }

    /// Hooks into the member's queues, which the bond must have set up.
    void add_callbacks(const PortTraits& bond, const eal::MbufPool& pool, config::BondMode mode);
    bool poll_carrier(const GracePeriod& wait_for_workers);

    [[nodiscard]] const config::Device& device() const { return device_; }
    [[nodiscard]] std::uint16_t id() const { return static_cast<std::uint16_t>(id_); }
    [[nodiscard]] packet::MacAddress mac() const;
    /// As many of the bond's queues as this member can serve.
    [[nodiscard]] unsigned queues(EthdevSettings bond) const;
    /// Those that the bonding driver does not count.
    [[nodiscard]] DeviceLosses losses() const { return port_ ? port_->losses() : DeviceLosses{}; }

private:
    config::Device device_;
    EthdevId id_;
    std::unique_ptr<Port> port_;
    std::deque<LacpRepeater> repeaters_;  ///< By RX queue.
};

/// The members of a BondPort. This is a base class so that they outlive the bond's own device.
struct BondMembers {
    std::vector<std::unique_ptr<BondMember>> members;
};

/// A bond on DPDK's bonding driver. Its link is up while at least one member is in use.
class BondPort : private BondMembers, public EthdevPort {
public:
    /// What it throws says what to do.
    BondPort(BondMembers given, config::BondMode mode, const EthdevSettings& settings,
             const eal::MbufPool& pool);
    ~BondPort() override;

    std::size_t receive(QueueId queue, std::span<rte_mbuf*> frames) override;
    [[nodiscard]] bool link_up() const override { return up_; }
    [[nodiscard]] DeviceLosses losses() const override;
    LinkState poll_link(const GracePeriod& wait_for_workers) override;

private:
    /// These two take each member's carrier, and return which members are in use.
    [[nodiscard]] std::vector<bool> distributing_members(std::vector<bool> carriers) const;
    std::vector<bool> choose_active_member(const std::vector<bool>& carriers);

    config::BondMode mode_;
    std::atomic<bool> up_ = false;
    // Only for the host thread.
    std::vector<bool> in_use_;
    std::uint32_t failovers_ = 0;
};

}  // namespace sluice::port
