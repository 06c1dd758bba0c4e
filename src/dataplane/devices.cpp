#include "sluice/dataplane/devices.hpp"

#include <algorithm>

#include <fmt/format.h>
#include <rte_dev.h>
#include <rte_ethdev.h>

#include "sluice/dataplane/ethdev_port.hpp"
#include "sluice/dataplane/hold_queue.hpp"
#include "sluice/dataplane/spreader.hpp"
#include "sluice/dataplane/transmitter.hpp"
#include "sluice/trace/capture_reader.hpp"

namespace sluice::dataplane {
namespace {

/// The values of one key among a device's comma-separated arguments.
std::vector<std::string> values_of(const config::Device& device, const std::string& key) {
    std::vector<std::string> values;
    const std::string lead = ',' + key + '=';
    for (std::size_t at = device.spec.find(lead); at != std::string::npos; at = device.spec.find(lead, at)) {
        at += lead.size();
        values.push_back(device.spec.substr(at, device.spec.find(',', at) - at));
    }
    return values;
}

Input input_of(const config::Device& device) {
    const auto is_set = [&](const char* key) { return std::ranges::count(values_of(device, key), "1") > 0; };
    if (device.spec.starts_with("net_null") && is_set("no-rx")) return Input::none;
    if (!device.spec.starts_with("net_pcap")) return Input::live;
    if (!values_of(device, "rx_pcap").empty())
        return is_set("infinite_rx") ? Input::endless_capture : Input::capture;
    const bool listens =
        std::ranges::any_of(std::array{"iface", "rx_iface", "rx_iface_in"},
                            [&](const char* key) { return !values_of(device, key).empty(); });
    return listens ? Input::live : Input::none;
}

/// With infinite_rx, net_pcap keeps every packet of its captures in an mbuf.
std::size_t mbufs_held_by(const config::Device& device, std::size_t queues) {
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
        if (interface.device) size.mbufs += mbufs_held_by(*interface.device, cpus.workers.size());
    }
    return size;
}

std::unique_ptr<Port> open_port(const config::Interface& interface, const CpuPlan& cpus,
                                const MbufPool& pool) {
    const config::Device& device = *interface.device;
    const std::string name = device.spec.substr(0, device.spec.find(','));
    std::uint16_t id = 0;
    if (device.kind == config::Device::Kind::vdev) rte_dev_probe(device.spec.c_str());
    if (rte_eth_dev_get_port_by_name(name.c_str(), &id) != 0) {
        throw config::InputError(
            interface.where,
            fmt::format("DPDK cannot open the device '{}'; check its name and arguments", device.spec));
    }
    const EthdevSettings settings{
        .name = interface.name,
        .input = input_of(device),
        .queues = static_cast<unsigned>(std::max(cpus.workers.size(), values_of(device, "rx_pcap").size())),
        .mtu = interface.mtu,
        .mac = interface.mac,
        .promiscuous = interface.promiscuous,
    };
    return std::make_unique<EthdevPort>(EthdevId{id}, settings, pool);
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
    const PoolSize size = pool_size(config, cpus);
    EalNeeds needs{.packet_bytes = MbufPool::bytes_for(size.mbufs, size.frame_room), .telemetry = true};
    for (const config::Interface& interface : config.interfaces) {
        if (interface.device) needs.devices.push_back(*interface.device);
    }
    return needs;
}

PortSet open_ports(const Eal& eal, const config::Config& config, const CpuPlan& cpus) {
    const PoolSize size = pool_size(config, cpus);
    PortSet set;
    set.pools.push_back(std::make_unique<MbufPool>(size.mbufs, size.frame_room, eal.packet_heap()));
    for (const config::Interface& interface : config.interfaces) {
        if (interface.device) set.ports.push_back(open_port(interface, cpus, *set.pools.front()));
    }
    return set;
}

}  // namespace sluice::dataplane
