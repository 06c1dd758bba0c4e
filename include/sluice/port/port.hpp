#pragma once

#include <cstdint>
#include <functional>
#include <memory>
#include <optional>
#include <span>
#include <vector>

#include "sluice/config/config.hpp"
#include "sluice/counters/table.hpp"
#include "sluice/eal/mbuf.hpp"
#include "sluice/port/gso.hpp"

namespace sluice::port {

inline constexpr std::size_t burst_size = cache::max_burst;

/// A port's position among the interfaces that have a device.
enum class PortId : std::uint16_t {};
enum class QueueId : std::uint16_t {};

enum class Input : std::uint8_t {
    none,
    live,  ///< Packets come whether or not there is room for them.
    capture,
    endless_capture,
};

struct PortTraits {
    Input input = Input::live;
    unsigned rx_queues = 1;
    unsigned tx_queues = 1;
    packet::MacAddress mac;
    std::size_t mbufs_kept = 0;   ///< Those that its driver takes and never gives back, even when it closes.
    bool has_own_frames = false;  ///< It sends LACP from transmit(), so an idle worker must call that too.
};

using counters::DeviceLosses;

/// What a device says of its link at one moment.
struct LinkState {
    bool up = true;
    packet::MacAddress mac;            ///< The one that the router is to use there.
    std::optional<std::uint32_t> mtu;  ///< The largest packet that it takes now, if that can change.
    /// Rises each time the link may have other neighbours though no poll saw it down: the port has bound to
    /// another device, such as a new veth with the old one's name, or the carrier was lost for a moment.
    std::uint32_t attachments = 0;
    std::uint32_t failovers = 0;  ///< Rises each time an active-backup bond moves to another member.
    bool has_ethernet = true;  ///< False for a tunnel that carries bare IP packets, and so has no neighbours.
};

/// Returns once every worker has finished the burst that it was in.
using GracePeriod = std::function<void()>;

/// An open, started device. Each queue belongs to one thread; the const functions are for any thread.
class Port {
public:
    virtual ~Port() = default;

    /// Fills the front of `frames`, which has room for a whole burst, and returns how many.
    virtual std::size_t receive(QueueId queue, std::span<rte_mbuf*> frames) = 0;
    /// Takes as many of `frames` as it can, from the front, and returns how many.
    virtual std::size_t transmit(QueueId queue, std::span<rte_mbuf*> frames) = 0;

    /// From the queue's thread: which GSO packets receive() may leave whole.
    virtual void set_gso_filter(QueueId /*queue*/, const GsoFilter& /*filter*/) {}
    /// Returns a GSO packet, or a copy in its place, in the form that transmit() takes. Null if the device
    /// cannot segment it, and then the packet is still the caller's.
    [[nodiscard]] virtual rte_mbuf* prepare_gso(rte_mbuf* /*frame*/) const { return nullptr; }

    /// A descriptor that becomes readable when the queue gets a packet, if the device has one.
    [[nodiscard]] virtual std::optional<int> rx_descriptor(QueueId /*queue*/) const { return std::nullopt; }
    /// From the queue's thread: whether that descriptor is needed now. False if it cannot be relied on.
    virtual bool set_rx_interrupt(QueueId /*queue*/, bool /*enabled*/) { return true; }

    /// For Input::capture, asked when receive() gave nothing: whether nothing more will come.
    [[nodiscard]] virtual bool at_end() const { return false; }
    [[nodiscard]] virtual bool link_up() const = 0;
    [[nodiscard]] virtual DeviceLosses losses() const = 0;
    [[nodiscard]] const PortTraits& traits() const { return traits_; }

    /// The host thread calls this several times a second. It is also where a port repairs itself.
    virtual LinkState poll_link(const GracePeriod& /*wait_for_workers*/) { return {link_up(), traits_.mac}; }
    /// For the host thread: all the group addresses that the router listens to on this port and its VLANs.
    virtual void set_multicast(std::span<const packet::MacAddress> /*groups*/) {}
    /// For the host thread: from now on, frames to this MAC must get past the device too.
    virtual void add_unicast(const packet::MacAddress& /*mac*/) {}
    /// For the host thread: likewise the frames of a VLAN that a reload has added, whatever their MAC.
    virtual void add_vlan(config::VlanId /*vlan*/) {}
    /// For the host thread: a reload has changed the port's `mac`.
    virtual void set_mac(const std::optional<packet::MacAddress>& mac) {
        if (mac) add_unicast(*mac);
    }

protected:
    PortTraits traits_;
};

/// The ports of a config, in its order, and the pools that their frames come from.
struct PortSet {
    /// The first also serves the frames that the router makes.
    std::vector<std::unique_ptr<eal::MbufPool>> pools;
    std::vector<std::unique_ptr<Port>> ports;

    /// Closes the ports and returns how many mbufs never came back, which should be none.
    std::size_t close() {
        std::size_t kept = 0;
        for (const auto& port : ports) kept += port->traits().mbufs_kept;
        ports.clear();
        std::size_t in_use = 0;
        for (const auto& pool : pools) in_use += pool->in_use();
        return in_use > kept ? in_use - kept : 0;
    }
};

}  // namespace sluice::port
