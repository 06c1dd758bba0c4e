#include "sluice/dataplane/ethdev_port.hpp"

#include <algorithm>

#include <fmt/format.h>
#include <rte_errno.h>
#include <rte_ethdev.h>

#include "sluice/dataplane/burst.hpp"

namespace sluice::dataplane {
namespace {

/// Asks only for what the port offers: some refuse to start otherwise.
rte_eth_conf configuration(const rte_eth_dev_info& info, const EthdevSettings& settings) {
    rte_eth_conf conf{};
    conf.rxmode.mtu = settings.mtu;
    conf.rxmode.offloads =
        info.rx_offload_capa & (RTE_ETH_RX_OFFLOAD_IPV4_CKSUM | RTE_ETH_RX_OFFLOAD_RSS_HASH);
    conf.txmode.offloads = info.tx_offload_capa & RTE_ETH_TX_OFFLOAD_MULTI_SEGS;
    auto& rss = conf.rx_adv_conf.rss_conf;
    rss.rss_hf =
        info.flow_type_rss_offloads & (RTE_ETH_RSS_IP | RTE_ETH_RSS_TCP | RTE_ETH_RSS_UDP | RTE_ETH_RSS_SCTP);
    if (rss.rss_hf != 0) {
        conf.rxmode.mq_mode = RTE_ETH_MQ_RX_RSS;
    } else {
        conf.rxmode.offloads &= ~RTE_ETH_RX_OFFLOAD_RSS_HASH;
    }
    return conf;
}

}  // namespace

EthdevPort::EthdevPort(EthdevId id, const EthdevSettings& settings, const MbufPool& pool)
    : id_(static_cast<std::uint16_t>(id)), pool_(pool.get()) {
    try {
        start(settings);
    } catch (...) {
        close();
        throw;
    }
}

EthdevPort::~EthdevPort() {
    close();
}

void EthdevPort::start(const EthdevSettings& settings) {
    const auto check = [&](int result, const char* step) {
        if (result >= 0) return;
        throw std::runtime_error(
            fmt::format("interface {}: cannot {}: {}", settings.name, step, rte_strerror(-result)));
    };
    rte_eth_dev_info info{};
    check(rte_eth_dev_info_get(id_, &info), "read what the device offers");
    traits_.input = info.max_rx_queues == 0 ? Input::none : settings.input;
    traits_.rx_queues = std::min<unsigned>(settings.queues, info.max_rx_queues);
    traits_.tx_queues = std::min<unsigned>(settings.queues, info.max_tx_queues);

    const rte_eth_conf conf = configuration(info, settings);
    check(rte_eth_dev_configure(id_, traits_.rx_queues, traits_.tx_queues, &conf), "configure the device");
    std::uint16_t rx_descriptors = descriptors;
    std::uint16_t tx_descriptors = descriptors;
    check(rte_eth_dev_adjust_nb_rx_tx_desc(id_, &rx_descriptors, &tx_descriptors), "size its rings");
    const unsigned socket = rte_eth_dev_socket_id(id_);
    for (unsigned queue = 0; queue < traits_.rx_queues; ++queue) {
        check(rte_eth_rx_queue_setup(id_, queue, rx_descriptors, socket, nullptr, pool_),
              "set up an RX queue");
    }
    for (unsigned queue = 0; queue < traits_.tx_queues; ++queue) {
        check(rte_eth_tx_queue_setup(id_, queue, tx_descriptors, socket, nullptr), "set up a TX queue");
    }
    check(rte_eth_dev_start(id_), "start the device");

    rte_ether_addr own{};
    check(rte_eth_macaddr_get(id_, &own), "read its MAC address");
    const auto device_mac = std::bit_cast<packet::MacAddress>(own);
    traits_.mac = settings.mac.value_or(device_mac);
    // A virtual port that lacks these filters lets everything through, which does as well.
    rte_eth_allmulticast_enable(id_);
    if (settings.promiscuous || traits_.mac != device_mac) rte_eth_promiscuous_enable(id_);
}

void EthdevPort::close() const {
    rte_eth_dev_info info{};
    rte_eth_dev_info_get(id_, &info);
    rte_eth_dev_stop(id_);
    rte_eth_dev_close(id_);
    if (info.device != nullptr) rte_dev_remove(info.device);
}

std::size_t EthdevPort::receive(QueueId queue, std::span<rte_mbuf*> frames) {
    return rte_eth_rx_burst(id_, static_cast<std::uint16_t>(queue), frames.data(), frames.size());
}

std::size_t EthdevPort::transmit(QueueId queue, std::span<rte_mbuf*> frames) {
    return rte_eth_tx_burst(id_, static_cast<std::uint16_t>(queue), frames.data(), frames.size());
}

bool EthdevPort::at_end() const {
    // net_pcap gives no sign at the end of its file, but its only other reason to give nothing is an empty
    // pool.
    return traits_.input == Input::capture && rte_mempool_ops_get_count(pool_) >= burst_size;
}

bool EthdevPort::link_up() const {
    rte_eth_link link{};
    return rte_eth_link_get_nowait(id_, &link) != 0 || link.link_status == RTE_ETH_LINK_UP;
}

DeviceLosses EthdevPort::losses() const {
    rte_eth_stats stats{};
    rte_eth_stats_get(id_, &stats);
    return {.rx_missed = stats.imissed,
            .rx_errors = stats.ierrors,
            .rx_no_mbuf = stats.rx_nombuf,
            .tx_errors = stats.oerrors};
}

}  // namespace sluice::dataplane
