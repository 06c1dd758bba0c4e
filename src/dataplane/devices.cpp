#include "sluice/dataplane/devices.hpp"

#include <algorithm>

#include <fmt/format.h>
#include <rte_dev.h>
#include <rte_ethdev.h>

#include "sluice/config/printable.hpp"
#include "sluice/dataplane/ethdev_port.hpp"
#include "sluice/dataplane/hold_queue.hpp"
#include "sluice/dataplane/kernel_port.hpp"
#include "sluice/dataplane/preflight.hpp"
#include "sluice/dataplane/spreader.hpp"
#include "sluice/dataplane/transmitter.hpp"
#include "sluice/trace/capture_reader.hpp"

namespace sluice::dataplane {
namespace {

unsigned queues_for(const config::Device& device, const CpuPlan& cpus) {
    return std::max<unsigned>(cpus.workers.size(), queues_named_by(device));
}

/// With infinite_rx, net_pcap keeps every packet of its captures in an mbuf.
std::size_t mbufs_held_by(const config::Device& device, std::size_t queues) {
    if (driver_of(device) == Driver::af_xdp) return 3 * queues * EthdevPort::xdp_descriptors;
    std::size_t mbufs = 2 * queues * EthdevPort::descriptors;
    if (input_of(device) != Input::endless_capture) return mbufs;
    for (const std::string& path : values_of(device, "rx_pcap")) {
        for (trace::CaptureReader capture{path}; capture.next();) ++mbufs;
    }
    return mbufs;
}

struct PoolSize {
    std::size_t mbufs = 0;
    std::uint32_t frame_room = 0;
};

PoolSize pool_size(const config::Config& config, const CpuPlan& cpus) {
    PoolSize size{.mbufs = mbufs_held_by_router(config, cpus)};
    for (const config::Interface& interface : config.interfaces) {
        size.frame_room = std::max(size.frame_room, MbufPool::room_for(interface.mtu));
        if (interface.device)
            size.mbufs += mbufs_held_by(*interface.device, queues_for(*interface.device, cpus));
    }
    return size;
}

/// The NUMA node of each pool: those of the PCI devices, or else just any.
std::vector<int> pool_nodes(const config::Config& config) {
    std::vector<int> nodes;
    for (const config::Interface& interface : config.interfaces) {
        if (!interface.device || driver_of(*interface.device) != Driver::pci) continue;
        const int node = numa_node_of(*interface.device);
        if (std::ranges::count(nodes, node) == 0) nodes.push_back(node);
    }
    return nodes.empty() ? std::vector{SOCKET_ID_ANY} : nodes;
}

/// A VLAN's frames must get past the device's filters, whatever their tag and MAC.
bool needs_every_frame(const config::Config& config, const config::Interface& port) {
    return port.promiscuous || std::ranges::any_of(config.interfaces, [&](const config::Interface& other) {
               return other.parent && &config.interfaces[static_cast<std::size_t>(*other.parent)] == &port;
           });
}

EthdevId find_ethdev(const config::Interface& interface) {
    const config::Device& device = *interface.device;
    const Driver driver = driver_of(device);
    if (driver != Driver::pci) rte_dev_probe(device.spec.c_str());
    std::uint16_t id = 0;
    if (rte_eth_dev_get_port_by_name(name_of(device).c_str(), &id) == 0) return EthdevId{id};

    const std::string failure =
        fmt::format("interface {}: DPDK cannot open {}", interface.name, config::printable(device.spec));
    if (driver == Driver::pci) {
        throw std::runtime_error(failure +
                                 "; check that it is a NIC, that no other program has it, and that its "
                                 "driver is installed (Debian's librte-meta-allpmds has them all)");
    }
    if (driver == Driver::tap && geteuid() != 0)
        throw std::runtime_error(failure + "; run as root, or with CAP_NET_ADMIN");
    throw config::InputError(interface.where,
                             failure + "; check its name and arguments, and that its driver is installed");
}

std::unique_ptr<Port> open_port(const config::Interface& interface, bool promiscuous, const CpuPlan& cpus,
                                const MbufPool& pool) {
    const config::Device& device = *interface.device;
    if (driver_of(device) == Driver::kernel)
        return std::make_unique<KernelPort>(interface, cpus.workers.size(), promiscuous, pool);
    const EthdevSettings settings{
        .name = interface.name,
        .input = input_of(device),
        .queues = queues_for(device, cpus),
        .mtu = interface.mtu,
        .mac = interface.mac,
        .promiscuous = promiscuous,
        .driver = driver_of(device),
        .kernel_name = kernel_name_of(device),
        .where = interface.where,
    };
    return std::make_unique<EthdevPort>(find_ethdev(interface), settings, pool);
}

}  // namespace

std::size_t mbufs_held_by_router(const config::Config& config, const CpuPlan& cpus) {
    constexpr std::size_t in_bursts_and_lcore_cache = 1024;
    const std::size_t workers = cpus.workers.size();
    const auto ports = std::ranges::count_if(
        config.interfaces, [](const auto& interface) { return interface.device.has_value(); });
    const std::size_t each_worker = config.lcores.miss_queue + HoldQueue::capacity +
                                    (workers > 1 ? inbox_slots : 0) + in_bursts_and_lcore_cache;
    return workers * each_worker + ports * tx_ring_slots + HostRequest::kinds * HostChannel::frame_slots;
}

EalNeeds eal_needs(const config::Config& config, const CpuPlan& cpus) {
    EalNeeds needs{.telemetry = true};
    for (const config::Interface& interface : config.interfaces) {
        if (!interface.device) continue;
        preflight(interface);
        needs.devices.push_back(*interface.device);
    }
    const PoolSize size = pool_size(config, cpus);
    needs.packet_bytes = pool_nodes(config).size() * MbufPool::bytes_for(size.mbufs, size.frame_room);
    return needs;
}

PortSet open_ports(const Eal& eal, const config::Config& config, const CpuPlan& cpus) {
    // Each pool has the full size, since all that the router holds may have come from one port.
    const PoolSize size = pool_size(config, cpus);
    const std::vector<int> nodes = pool_nodes(config);
    PortSet set;
    for (const int node : nodes)
        set.pools.push_back(std::make_unique<MbufPool>(size.mbufs, size.frame_room, eal.packet_heap(node)));
    for (const config::Interface& interface : config.interfaces) {
        if (!interface.device) continue;
        const int node =
            driver_of(*interface.device) == Driver::pci ? numa_node_of(*interface.device) : nodes.front();
        const MbufPool& pool = *set.pools.at(std::ranges::find(nodes, node) - nodes.begin());
        set.ports.push_back(open_port(interface, needs_every_frame(config, interface), cpus, pool));
    }
    return set;
}

}  // namespace sluice::dataplane
