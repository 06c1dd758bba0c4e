#include "sluice/port/ethdev_setup.hpp"

#include <algorithm>
#include <array>
#include <bit>
#include <stdexcept>
#include <string_view>

#include <fmt/format.h>
#include <net/if.h>
#include <rte_errno.h>
#include <rte_ethdev.h>
#include <spdlog/spdlog.h>
#include <sys/ioctl.h>

#include "sluice/os/file_descriptor.hpp"
#include "sluice/packet/hash.hpp"
#include "sluice/text/printable.hpp"

namespace sluice::port {
namespace {

using config::Driver;

/// These drivers report a limit of about 1,500 bytes, which DPDK enforces, yet carry longer frames.
bool understates_mtu(Driver driver) {
    return driver == Driver::tap || driver == Driver::af_packet || driver == Driver::memif;
}

std::uint32_t max_mtu(const rte_eth_dev_info& info, Driver driver) {
    // These two cannot chain mbufs.
    if (driver == Driver::af_packet) return eal::MbufPool::max_unchained_mtu;
    if (driver == Driver::af_xdp) return std::min<std::uint32_t>(info.max_mtu, max_xdp_mtu);
    if (understates_mtu(driver)) return UINT16_MAX;
    const std::uint32_t overhead = RTE_ETHER_HDR_LEN + (info.max_mtu == UINT16_MAX ? RTE_ETHER_CRC_LEN : 0);
    return std::min<std::uint32_t>(info.max_mtu, info.max_rx_pktlen - overhead);
}

void check_mtu(const rte_eth_dev_info& info, const EthdevSettings& settings) {
    const std::uint32_t most = max_mtu(info, settings.driver);
    if (settings.mtu <= most) return;
    throw InputError(
        settings.where,
        fmt::format("interface {0}: the device takes an MTU of {1} at most; set `mtu: {1}` or less",
                    settings.name, most));
}

/// Sets the MTU of the kernel's end of a tap.
void set_tap_mtu(const rte_eth_dev_info& info, const EthdevSettings& settings) {
    ifreq request{};
    request.ifr_mtu = static_cast<int>(settings.mtu);
    const os::FileDescriptor socket = os::open_socket(AF_UNIX, SOCK_DGRAM);
    if (if_indextoname(info.if_index, request.ifr_name) == nullptr ||
        ioctl(socket.get(), SIOCSIFMTU, &request) != 0)
        check_step(-errno, settings, "set the tap's MTU");
}

void set_mtu(std::uint16_t port, const rte_eth_dev_info& info, const EthdevSettings& settings) {
    const bool is_default = settings.mtu == RTE_ETHER_MTU;
    if (settings.driver == Driver::tap && !is_default) set_tap_mtu(info, settings);
    // A bond gives its members the MTU of its configuration when it starts.
    if (!may_be_nic(settings.driver) || settings.driver == Driver::bond) return;
    // ENA ignores the MTU in its configuration.
    const int result = rte_eth_dev_set_mtu(port, settings.mtu);
    if (result != -ENOTSUP && !is_default) check_step(result, settings, "set its MTU");
}

void set_up_queues(std::uint16_t port, const EthdevSettings& settings, QueueCounts queues,
                   rte_mempool* pool) {
    std::uint16_t rx_size = ethdev_descriptors;
    std::uint16_t tx_size = ethdev_descriptors;
    check_step(rte_eth_dev_adjust_nb_rx_tx_desc(port, &rx_size, &tx_size), settings, "size its rings");
    const unsigned socket = rte_eth_dev_socket_id(port);
    for (unsigned queue = 0; queue < queues.rx; ++queue)
        check_step(rte_eth_rx_queue_setup(port, queue, rx_size, socket, nullptr, pool), settings,
                   "set up an RX queue");
    for (unsigned queue = 0; queue < queues.tx; ++queue)
        check_step(rte_eth_tx_queue_setup(port, queue, tx_size, socket, nullptr), settings,
                   "set up a TX queue");
}

/// What to try after a NIC has refused `queues`: first a power of two of RX queues, then fewer of both kinds.
/// iavf, for one, offers 256 and may take 16.
QueueCounts fewer_queues(QueueCounts queues) {
    if (queues.rx > 1 && !std::has_single_bit(queues.rx)) return {std::bit_floor(queues.rx), queues.tx};
    const unsigned most = std::bit_floor(std::max(queues.rx, queues.tx) - 1);
    return {std::min(queues.rx, most), std::min(queues.tx, most)};
}

/// Our key, padded for the NICs that want a longer one. No flow reaches the padding.
std::uint8_t* padded_rss_key() {
    static std::array<std::uint8_t, UINT8_MAX> key = [] {
        std::array<std::uint8_t, UINT8_MAX> padded{};
        std::ranges::copy(packet::rss_key, padded.begin());
        return padded;
    }();
    return key.data();
}

}  // namespace

void check_step(int result, const EthdevSettings& settings, const std::string& step) {
    if (result >= 0) return;
    throw std::runtime_error(
        fmt::format("interface {}: cannot {}: {}", settings.name, step, rte_strerror(-result)));
}

QueueCounts offered_queues(const rte_eth_dev_info& info, const EthdevSettings& settings) {
    const std::string_view driver = info.driver_name;
    // A NIC without RSS fills only its first queue, and e1000 claims a second that its older chips lack.
    const bool lacks_rss =
        settings.driver == Driver::pci && info.flow_type_rss_offloads == 0 && driver != "net_virtio";
    // The kernel moves a tap's flows between its queues, which would reorder them.
    const unsigned wanted = lacks_rss || settings.driver == Driver::tap ? 1 : settings.queues;
    const unsigned rx = std::min<unsigned>(wanted, info.max_rx_queues);
    const bool needs_power_of_two = driver == "net_vmxnet3" || driver == "net_ixgbe_vf";
    return {needs_power_of_two ? std::bit_floor(rx) : rx, std::min<unsigned>(wanted, info.max_tx_queues)};
}

rte_eth_dev_info device_info(EthdevId id, const EthdevSettings& settings) {
    rte_eth_dev_info info{};
    check_step(rte_eth_dev_info_get(fmt::underlying(id), &info), settings, "read what the device offers");
    return info;
}

rte_eth_conf ethdev_configuration(const rte_eth_dev_info& info, const EthdevSettings& settings) {
    rte_eth_conf conf{};
    conf.rxmode.mtu = understates_mtu(settings.driver) ? RTE_ETHER_MTU : settings.mtu;
    if (may_be_nic(settings.driver) && !settings.vlans.empty())
        conf.rxmode.offloads |= RTE_ETH_RX_OFFLOAD_VLAN_FILTER;
    // Chains cost many drivers their vector code, and only the very largest MTUs need them.
    if (settings.mtu > eal::MbufPool::max_unchained_mtu) {
        conf.rxmode.offloads |= RTE_ETH_RX_OFFLOAD_SCATTER;
        conf.txmode.offloads = RTE_ETH_TX_OFFLOAD_MULTI_SEGS;
    }
    const auto offered = [](std::uint64_t wanted, std::uint64_t capabilities) {
        return (wanted & ~capabilities) == 0 ? wanted : 0;
    };
    constexpr unsigned mbufs_of_longest_packet = 34;
    if (settings.sends_gso && info.tx_desc_lim.nb_seg_max >= mbufs_of_longest_packet) {
        const std::uint64_t tso =
            offered(RTE_ETH_TX_OFFLOAD_TCP_TSO | RTE_ETH_TX_OFFLOAD_TCP_CKSUM | RTE_ETH_TX_OFFLOAD_MULTI_SEGS,
                    info.tx_offload_capa);
        if (tso != 0) conf.txmode.offloads |= tso | RTE_ETH_TX_OFFLOAD_IPV4_CKSUM;
    }
    if (settings.receives_gso) {
        conf.rxmode.offloads |=
            offered(RTE_ETH_RX_OFFLOAD_TCP_LRO | RTE_ETH_RX_OFFLOAD_SCATTER, info.rx_offload_capa) |
            RTE_ETH_RX_OFFLOAD_TCP_CKSUM | RTE_ETH_RX_OFFLOAD_UDP_CKSUM;
    }
    conf.intr_conf.rxq = settings.rx_interrupts;
    auto& rss = conf.rx_adv_conf.rss_conf;
    rss.rss_hf =
        info.flow_type_rss_offloads & (RTE_ETH_RSS_IP | RTE_ETH_RSS_TCP | RTE_ETH_RSS_UDP | RTE_ETH_RSS_SCTP);
    if (rss.rss_hf != 0) {
        conf.rxmode.mq_mode = RTE_ETH_MQ_RX_RSS;
        conf.rxmode.offloads |= RTE_ETH_RX_OFFLOAD_RSS_HASH;
        rss.rss_key_len = info.hash_key_size;
        if (rss.rss_key_len != 0) rss.rss_key = padded_rss_key();
    }
    conf.rxmode.offloads &= info.rx_offload_capa;
    conf.txmode.offloads &= info.tx_offload_capa;
    return conf;
}

void start_ethdev(EthdevId id, const EthdevSettings& settings, QueueCounts queues, rte_mempool* pool) {
    const auto port = fmt::underlying(id);
    const rte_eth_dev_info info = device_info(id, settings);
    const rte_eth_conf conf = ethdev_configuration(info, settings);
    check_step(rte_eth_dev_configure(port, queues.rx, queues.tx, &conf), settings, "configure the device");
    set_up_queues(port, settings, queues, pool);
    set_mtu(port, info, settings);
    check_step(rte_eth_dev_start(port), settings, "start the device");
}

QueueCounts start_ethdev(EthdevId id, const EthdevSettings& settings, rte_mempool* pool) {
    const rte_eth_dev_info info = device_info(id, settings);
    check_mtu(info, settings);
    for (QueueCounts queues = offered_queues(info, settings);;) {
        try {
            start_ethdev(id, settings, queues, pool);
            return queues;
        } catch (const std::runtime_error& refusal) {
            // A virtual device's peer may send on any queue that its arguments name.
            if (settings.driver != Driver::pci || std::max(queues.rx, queues.tx) <= 1) throw;
            queues = fewer_queues(queues);
            spdlog::info("{}; trying {} RX and {} TX queues", printable(refusal.what()), queues.rx,
                         queues.tx);
        }
    }
}

void close_ethdev(EthdevId id) {
    const auto port = fmt::underlying(id);
    rte_eth_dev_info info{};
    const bool has_device = rte_eth_dev_info_get(port, &info) == 0 && info.device != nullptr;
    rte_eth_dev_stop(port);
    rte_eth_dev_close(port);
    if (has_device) rte_dev_remove(info.device);
}

}  // namespace sluice::port
