#include "sluice/runtime/devices.hpp"

#include <algorithm>
#include <array>
#include <filesystem>
#include <functional>
#include <optional>
#include <stdexcept>

#include <fmt/format.h>
#include <rte_bus_vdev.h>
#include <rte_ethdev.h>

#include "sluice/datapath/fragments/early_fragments.hpp"
#include "sluice/datapath/queues/hold_queue.hpp"
#include "sluice/datapath/queues/software_rss.hpp"
#include "sluice/datapath/transmit.hpp"
#include "sluice/port/bond_port.hpp"
#include "sluice/port/ethdev_port.hpp"
#include "sluice/port/kernel_port.hpp"
#include "sluice/port/looped_capture_port.hpp"
#include "sluice/port/preflight.hpp"
#include "sluice/port/tap_port.hpp"
#include "sluice/port/tunnel_port.hpp"
#include "sluice/port/virtio_port.hpp"
#include "sluice/text/printable.hpp"
#include "sluice/trace/capture_reader.hpp"

namespace sluice::runtime {
namespace {

using config::Driver;

/// The interface once for each member of its bond, with that member as its device. Without a bond, it is
/// just the interface.
std::vector<config::Interface> with_each_device(const config::Interface& interface) {
    if (interface.device->driver != Driver::bond) return {interface};
    std::vector<config::Interface> members;
    for (const config::Device& device : interface.device->members)
        members.push_back(
            {.name = interface.name, .where = interface.where, .device = device, .mtu = interface.mtu});
    return members;
}

port::Input input_of(const config::Device& device) {
    if (device.driver == Driver::null && device.is_set("no-rx")) return port::Input::none;
    if (device.driver != Driver::pcap) return port::Input::live;
    if (!device.values("rx_pcap").empty())
        return device.is_set("infinite_rx") ? port::Input::endless_capture : port::Input::capture;
    const bool listens = std::ranges::any_of(std::array{"iface", "rx_iface", "rx_iface_in"},
                                             [&](const char* key) { return !device.values(key).empty(); });
    return listens ? port::Input::live : port::Input::none;
}

unsigned queues_for(const config::Device& device, const eal::CpuPlan& cpus) {
    return std::clamp<unsigned>(device.queues(), cpus.workers.size(), RTE_MAX_QUEUES_PER_PORT);
}

/// How many mbufs net_pcap takes to loop the device's captures: one for each frame. Nothing if a capture is
/// empty, a frame does not fit an mbuf, or the mbufs would take too much memory; see LoopedCapturePort.
std::optional<std::size_t> mbufs_to_loop(const config::Interface& interface, std::uint32_t frame_room) {
    constexpr std::size_t most_bytes = 1U << 30;
    const std::vector<std::string> paths = interface.device->values("rx_pcap");
    for (const std::string& path : paths) {
        if (std::error_code unknown; !std::filesystem::is_fifo(path, unknown)) continue;
        throw InputError(interface.where,
                         fmt::format("interface {}: {} is a pipe, which cannot be looped; give a file, or "
                                     "remove infinite_rx",
                                     interface.name, printable(path)));
    }
    std::size_t mbufs = 0;
    for (const std::string& path : paths) {
        trace::CaptureReader capture{path};
        while (const auto frame = capture.next()) {
            if (frame->bytes.size() > frame_room ||
                eal::MbufPool::bytes_for(++mbufs, frame_room) > most_bytes)
                return std::nullopt;
        }
        if (capture.frames_read() == 0) return std::nullopt;
    }
    return mbufs;
}

/// Ports with the same PoolKind share an mbuf pool.
struct PoolKind {
    std::uint32_t frame_room = 0;
    int numa_node = SOCKET_ID_ANY;

    bool operator==(const PoolKind&) const = default;
};

struct PortPlan {
    const config::Interface* interface = nullptr;
    unsigned queues = 1;
    PoolKind pool;
    bool loops_in_memory = false;  ///< Whether it is a LoopedCapturePort.
};

struct DevicePlan {
    std::vector<PortPlan> ports;
    std::vector<PoolKind> pools;  ///< The first has the largest mbufs.
    /// Each pool has this many, since all that the router holds may have come from one port.
    std::size_t mbufs = 0;
    std::size_t gso_mbufs = 0;  ///< None unless a port can receive GSO packets.
    bool keeps_gso = false;     ///< Whether a port passes such packets on whole. Bonds and tunnels do not.
};

/// How many buffers the device's OffloadReceivers keep.
std::size_t offload_buffers(const config::Device& device, unsigned queues) {
    if (device.driver == Driver::kernel || device.driver == Driver::tunnel)
        return port::KernelReceiver::batch;
    return port::TapPort::can_open(device) ? 1 : port::is_virtio(device) ? queues : 0;
}

/// The node of a PCI device, or of a bond's first.
std::optional<int> own_numa_node(const config::Device& device) {
    if (device.driver == Driver::pci) return port::numa_node_of(device);
    return device.members.empty() ? std::nullopt : own_numa_node(device.members.front());
}

/// Virtual devices share the pool of the first PCI device, if there is one.
int numa_node_for(const config::Config& config, const config::Device& device) {
    std::optional<int> node = own_numa_node(device);
    for (const config::Interface& other : config.interfaces) {
        if (!node && other.device) node = own_numa_node(*other.device);
    }
    return node.value_or(SOCKET_ID_ANY);
}

std::uint32_t frame_room_for(const config::Config& config, const config::Interface& interface) {
    if (interface.device->driver != Driver::af_xdp)
        return eal::MbufPool::room_for(std::ranges::max(config.interfaces, {}, &config::Interface::mtu).mtu);
    // AF_XDP cannot use the large mbufs of a jumbo port, and the kernel keeps the front of each for itself.
    constexpr std::uint32_t xdp_headroom = 256;
    const std::uint32_t frame =
        std::min(interface.mtu, port::max_xdp_mtu) + RTE_ETHER_HDR_LEN + RTE_VLAN_HLEN;
    return std::max(eal::MbufPool::room_for(RTE_ETHER_MTU), RTE_ALIGN_CEIL(xdp_headroom + frame, 64U));
}

DevicePlan plan_devices(const config::Config& config, const eal::CpuPlan& cpus) {
    DevicePlan plan{.mbufs = mbufs_held_by_router(config, cpus)};
    for (const config::Interface& interface : config.interfaces) {
        if (!interface.device) continue;
        const config::Device& device = *interface.device;
        PortPlan port{.interface = &interface,
                      .queues = queues_for(device, cpus),
                      .pool = {frame_room_for(config, interface), numa_node_for(config, device)}};
        for (const config::Interface& each : with_each_device(interface)) {
            const bool is_xdp = each.device->driver == Driver::af_xdp;
            plan.mbufs += port.queues * (is_xdp ? 3 * port::xdp_descriptors : 2 * port::ethdev_descriptors);
            plan.gso_mbufs += offload_buffers(*each.device, port.queues);
        }
        plan.keeps_gso |= device.driver != Driver::tunnel && offload_buffers(device, port.queues) != 0;
        if (input_of(device) == port::Input::endless_capture) {
            const std::optional<std::size_t> mbufs = mbufs_to_loop(interface, port.pool.frame_room);
            port.loops_in_memory = !mbufs;
            plan.mbufs += mbufs.value_or(0);
        }
        if (std::ranges::count(plan.pools, port.pool) == 0) plan.pools.push_back(port.pool);
        plan.ports.push_back(port);
    }
    constexpr std::size_t gso_packets_a_worker = 128;
    if (plan.gso_mbufs != 0) plan.gso_mbufs += gso_packets_a_worker * cpus.workers.size();
    std::ranges::stable_sort(plan.pools, std::greater{}, &PoolKind::frame_room);
    return plan;
}

/// net_af_packet truncates frames to the slots of its ring, so those have to follow the MTU.
void size_af_packet_ring(const config::Interface& interface, config::Device& device) {
    const std::uint32_t room = eal::MbufPool::room_for(interface.mtu);
    if (room == eal::MbufPool::room_for(RTE_ETHER_MTU)) return;
    std::erase_if(device.arguments, [](const auto& argument) {
        return argument.key == "framesz" || argument.key == "blocksz";
    });
    device.arguments.push_back({"framesz", std::to_string(room)});
    device.arguments.push_back({"blocksz", std::to_string(4 * room)});  // Whole pages, and whole slots.
}

/// The devargs that DPDK is given for a virtual device.
std::string devargs_of(const PortPlan& plan) {
    config::Device device = *plan.interface->device;
    if (device.driver == Driver::af_packet) size_af_packet_ring(*plan.interface, device);
    // net_memif garbles frames that span several buffers when its ring is full.
    if (device.driver == Driver::memif && device.values("bsize").empty())
        device.arguments.push_back(
            {"bsize", std::to_string(RTE_ALIGN_CEIL(
                          std::max(plan.interface->mtu, 1500U) + eal::MbufPool::frame_overhead, 1024U))});
    if (device.driver == Driver::vhost && plan.interface->gso && device.values("tso").empty() &&
        !device.is_set("legacy-ol-flags"))
        device.arguments.push_back({"tso", "1"});
    if (plan.loops_in_memory)
        std::erase_if(device.arguments, [](const auto& argument) { return argument.key == "infinite_rx"; });
    return to_string(device);
}

/// Not by name: bonded mlx5, mlx4 and mana ports are not named after their PCI address.
port::EthdevId find_pci_ethdev(const config::Interface& interface) {
    rte_dev_iterator matches{};
    std::uint16_t id = 0;
    RTE_ETH_FOREACH_MATCHING_DEV(id, interface.device->name.c_str(), &matches) {
        rte_eth_iterator_cleanup(&matches);
        return port::EthdevId{id};
    }
    throw std::runtime_error(fmt::format("interface {}: DPDK cannot open {}; {}", interface.name,
                                         printable(to_string(*interface.device)), eal::pci_probe_advice));
}

port::EthdevId probe_vdev(const PortPlan& plan) {
    const config::Interface& interface = *plan.interface;
    const config::Device& device = *interface.device;
    // Not rte_dev_probe(), which in DPDK 24.11 refuses devargs of over 127 characters.
    const std::string devargs = devargs_of(plan);
    rte_vdev_init(device.name.c_str(),
                  devargs.substr(std::min(device.name.size() + 1, devargs.size())).c_str());
    std::uint16_t id = 0;
    if (rte_eth_dev_get_port_by_name(device.name.c_str(), &id) == 0) return port::EthdevId{id};

    const std::string failure =
        fmt::format("interface {}: DPDK cannot open {}", interface.name, printable(to_string(device)));
    if (device.driver == Driver::tap && geteuid() != 0)
        throw std::runtime_error(failure + "; run as root, or with CAP_NET_ADMIN");
    throw InputError(interface.where,
                     failure + "; check its name and arguments, and that its driver is installed");
}

port::EthdevId open_ethdev(const PortPlan& plan) {
    return plan.interface->device->driver == Driver::pci ? find_pci_ethdev(*plan.interface)
                                                         : probe_vdev(plan);
}

port::EthdevSettings settings_of(const config::Config& config, const PortPlan& plan) {
    const config::Interface& interface = *plan.interface;
    port::EthdevSettings settings{
        .name = interface.name,
        .input = input_of(*interface.device),
        .queues = plan.queues,
        .mtu = interface.mtu,
        .mac = interface.mac,
        .promiscuous = interface.promiscuous,
        .driver = interface.device->driver,
        .kernel_name = interface.device->kernel_name(),
        .where = interface.where,
    };
    for (const config::Interface& vlan : config.interfaces) {
        if (!vlan.parent || &config.interface(*vlan.parent) != &interface) continue;
        settings.vlans.push_back(*vlan.vlan);
        if (vlan.mac) settings.vlan_macs.push_back(*vlan.mac);
        settings.promiscuous |= vlan.promiscuous;
    }
    return settings;
}

/// Opens a device that Sluice drives without DPDK. Null for any other.
std::unique_ptr<port::Port> open_own_port(const config::Interface& interface, unsigned tx_queues,
                                          bool promiscuous, const eal::MbufPool& pool,
                                          const eal::MbufPool* gso_pool) {
    if (gso_pool == nullptr) return nullptr;  // Each of these ports needs it.
    const port::OffloadPools pools{pool, *gso_pool};
    if (interface.is_tunnel()) return std::make_unique<port::TunnelPort>(tx_queues, pools);
    if (interface.device->driver == Driver::kernel)
        return std::make_unique<port::KernelPort>(interface, tx_queues, promiscuous, pools);
    if (port::TapPort::can_open(*interface.device))
        return std::make_unique<port::TapPort>(interface, tx_queues, pools);
    return nullptr;
}

port::BondMembers open_bond_members(const config::Interface& bond, const eal::MbufPool& pool,
                                    const eal::MbufPool* gso_pool) {
    port::BondMembers opened;
    for (config::Interface& member : with_each_device(bond)) {
        member.gso = false;
        auto own = open_own_port(member, 1, true, pool, gso_pool);
        opened.members.push_back(
            own ? std::make_unique<port::BondMember>(*member.device, std::move(own))
                : std::make_unique<port::BondMember>(*member.device, open_ethdev({.interface = &member})));
    }
    return opened;
}

std::unique_ptr<port::Port> open_port(const config::Config& config, const PortPlan& plan,
                                      const eal::CpuPlan& cpus, const eal::MbufPool& pool,
                                      const eal::MbufPool* gso_pool, bool may_get_gso) {
    const config::Interface& interface = *plan.interface;
    port::EthdevSettings settings = settings_of(config, plan);
    // TSO costs many drivers their vector code, so it is on only where there can be GSO packets.
    settings.sends_gso = interface.gso && may_get_gso;
    // A VLAN's frames must get past a Linux interface's filters, whatever their tag and MAC.
    const bool promiscuous = settings.promiscuous || !settings.vlans.empty();
    if (auto own = open_own_port(interface, cpus.workers.size(), promiscuous, pool, gso_pool)) return own;
    if (settings.driver == Driver::bond)
        return std::make_unique<port::BondPort>(open_bond_members(interface, pool, gso_pool),
                                                interface.device->bond_mode, settings, pool);
    const port::EthdevId id = open_ethdev(plan);
    if (port::is_virtio(*interface.device)) {
        settings.receives_gso = interface.gso;
        settings.rx_interrupts =
            config.lcores.idle == config::Lcores::Idle::sleep && settings.driver != Driver::pci;
        return std::make_unique<port::VirtioPort>(id, settings, port::OffloadPools{pool, *gso_pool});
    }
    if (plan.loops_in_memory)
        return std::make_unique<port::LoopedCapturePort>(id, settings, pool,
                                                         interface.device->values("rx_pcap"));
    return std::make_unique<port::EthdevPort>(id, settings, pool);
}

}  // namespace

std::size_t mbufs_held_by_router(const config::Config& config, const eal::CpuPlan& cpus) {
    constexpr std::size_t in_bursts_and_lcore_cache = 1024;
    const std::size_t workers = cpus.workers.size();
    const auto ports = std::ranges::count_if(
        config.interfaces, [](const auto& interface) { return interface.device.has_value(); });
    const std::size_t each_worker = config.lcores.miss_queue + datapath::HoldQueue::capacity +
                                    datapath::EarlyFragments::capacity +
                                    (workers > 1 ? datapath::inbox_slots : 0) + in_bursts_and_lcore_cache;
    return workers * each_worker + ports * datapath::tx_ring_slots +
           port::PuntRequest::kinds * port::PuntQueues::frame_slots;
}

eal::EalOptions eal_options(const config::Config& config, const eal::CpuPlan& cpus) {
    eal::EalOptions options{.telemetry = true};
    for (const config::Interface& interface : config.interfaces) {
        if (!interface.device) continue;
        for (const config::Interface& each : with_each_device(interface)) {
            port::preflight(each);
            options.devices.push_back(*each.device);
        }
    }
    const DevicePlan plan = plan_devices(config, cpus);
    for (const PoolKind& pool : plan.pools)
        options.packet_bytes += eal::MbufPool::bytes_for(plan.mbufs, pool.frame_room);
    options.packet_bytes += eal::MbufPool::bytes_for(plan.gso_mbufs, port::OffloadReceiver::buffer_size);
    return options;
}

port::PortSet open_ports(const eal::Eal& eal, const config::Config& config, const eal::CpuPlan& cpus) {
    const DevicePlan plan = plan_devices(config, cpus);
    port::PortSet set;
    for (const PoolKind& pool : plan.pools)
        set.pools.push_back(
            std::make_unique<eal::MbufPool>(plan.mbufs, pool.frame_room, eal.packet_heap(pool.numa_node)));
    const eal::MbufPool* gso_pool = nullptr;
    if (plan.gso_mbufs != 0) {
        set.pools.push_back(std::make_unique<eal::MbufPool>(plan.gso_mbufs,
                                                            port::OffloadReceiver::buffer_size,
                                                            eal.packet_heap(plan.pools.front().numa_node)));
        gso_pool = set.pools.back().get();
    }
    for (const PortPlan& port : plan.ports) {
        const eal::MbufPool& pool =
            *set.pools.at(std::ranges::find(plan.pools, port.pool) - plan.pools.begin());
        set.ports.push_back(open_port(config, port, cpus, pool, gso_pool, plan.keeps_gso));
    }
    return set;
}

std::vector<std::vector<datapath::RxQueue>> plan_queues(const port::PortSet& ports, const port::Links& links,
                                                        std::size_t workers, config::Lcores::Spread spread) {
    const auto queues_of = [](const port::Port& port) {
        return port.traits().input == port::Input::none ? 0 : port.traits().rx_queues;
    };
    std::size_t queues = 0;
    for (const auto& port : ports.ports) queues += queues_of(*port);
    // Handing a packet to another core costs more than forwarding it, so it pays only for idle workers.
    const bool spreading = spread == config::Lcores::Spread::always ||
                           (spread == config::Lcores::Spread::automatic && queues < workers);

    std::vector<std::vector<datapath::RxQueue>> plan(workers);
    std::size_t assigned = 0;
    for (std::size_t i = 0; i < ports.ports.size(); ++i) {
        const auto port = static_cast<port::PortId>(i);
        const unsigned count = queues_of(*ports.ports[i]);
        for (unsigned queue = 0; queue < count; ++queue) {
            plan[assigned++ % workers].push_back({port, static_cast<port::QueueId>(queue),
                                                  links.untagged(port), spreading && count < workers});
        }
    }
    return plan;
}

}  // namespace sluice::runtime
