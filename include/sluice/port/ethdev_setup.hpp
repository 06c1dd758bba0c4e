#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <vector>

#include "sluice/port/port.hpp"

struct rte_eth_conf;
struct rte_eth_dev_info;

/// Configuring and starting one of DPDK's ports.
namespace sluice::port {

/// DPDK's number for a port.
enum class EthdevId : std::uint16_t {};

inline constexpr std::uint16_t ethdev_descriptors = 1024;
/// The size of each of net_af_xdp's rings, whatever is asked for.
inline constexpr std::uint16_t xdp_descriptors = 2048;
/// An AF_XDP buffer must fit in a page, together with its mbuf and the headroom of DPDK and of XDP.
inline constexpr std::uint32_t max_xdp_mtu = 3400;

/// What is asked of an ethdev port. It gets fewer queues if it has no more.
struct EthdevSettings {
    std::string name;  ///< The interface's, for messages.
    Input input = Input::live;
    unsigned queues = 1;
    std::uint32_t mtu = 1500;
    std::optional<packet::MacAddress> mac;
    bool promiscuous = false;
    std::vector<config::VlanId> vlans;
    std::vector<packet::MacAddress> vlan_macs;  ///< Of the VLANs that have their own.
    config::Driver driver = config::Driver::other;
    std::optional<std::string> kernel_name;  ///< Of the kernel's interface that it is attached to.
    Location where;
    bool sends_gso = false;
    bool receives_gso = false;  ///< For a VirtioPort, like the next.
    bool rx_interrupts = false;
};

struct QueueCounts {
    unsigned rx = 1;
    unsigned tx = 1;

    bool operator==(const QueueCounts&) const = default;
};

/// Whether the device may be a NIC: a PCI device, a bond, or another virtual device that is built on NICs.
inline bool may_be_nic(config::Driver driver) {
    return driver == config::Driver::pci || driver == config::Driver::bond || driver == config::Driver::other;
}

/// Throws "interface NAME: cannot STEP" if `result` is a negative errno.
void check_step(int result, const EthdevSettings& settings, const std::string& step);

/// What the device offers. Throws if its driver cannot tell.
rte_eth_dev_info device_info(EthdevId id, const EthdevSettings& settings);

/// How to configure a device that offers `info`. It asks for nothing else: some refuse to start otherwise.
rte_eth_conf ethdev_configuration(const rte_eth_dev_info& info, const EthdevSettings& settings);

/// As many of `settings.queues` as a device that offers `info` can use.
QueueCounts offered_queues(const rte_eth_dev_info& info, const EthdevSettings& settings);

/// Configures and starts a stopped device with exactly these queues. Throws if it refuses.
void start_ethdev(EthdevId id, const EthdevSettings& settings, QueueCounts queues, rte_mempool* pool);

/// The same with as many of `settings.queues` as the device takes, which it returns.
QueueCounts start_ethdev(EthdevId id, const EthdevSettings& settings, rte_mempool* pool);

/// Stops and closes a port, and removes its device from DPDK.
void close_ethdev(EthdevId id);

}  // namespace sluice::port
