#include "fake_nic.hpp"

#include <algorithm>
#include <array>
#include <bit>
#include <span>

namespace sluice::test {
namespace {

FakeNic* fake_nic = nullptr;

void note_call_to_started_device() {
    if (!fake_nic->started) ++fake_nic->calls_while_stopped;
}

std::uint16_t fake_rx_burst(void* /*queue*/, rte_mbuf** frames, std::uint16_t room) {
    note_call_to_started_device();
    ++fake_nic->bursts;
    fake_nic->largest_rx_burst = std::max<unsigned>(fake_nic->largest_rx_burst, room);
    std::vector<rte_mbuf*>& arriving = fake_nic->arriving;
    const auto count = static_cast<std::uint16_t>(std::min<std::size_t>(room, arriving.size()));
    std::copy_n(arriving.begin(), count, frames);
    arriving.erase(arriving.begin(), arriving.begin() + count);
    return count;
}

std::uint16_t fake_tx_burst(void* /*queue*/, rte_mbuf** frames, std::uint16_t count) {
    note_call_to_started_device();
    if (fake_nic->failed) return 0;
    rte_pktmbuf_free_bulk(frames, count);
    return count;
}

int unicast_filter_result() {
    if (!fake_nic->has_filters) return -ENOTSUP;
    return fake_nic->refuses_macs ? -EPERM : 0;
}

}  // namespace

FakeNic::FakeNic() {
    static std::array<void*, RTE_MAX_QUEUES_PER_PORT> nulls{};
    rte_eth_fp_ops[0].rx_pkt_burst = fake_rx_burst;
    rte_eth_fp_ops[0].tx_pkt_burst = fake_tx_burst;
    rte_eth_fp_ops[0].rxq = rte_eth_fp_ops[0].txq = {nulls.data(), nulls.data()};
    fake_nic = this;
}

FakeNic::~FakeNic() {
    fake_nic = nullptr;
}

bool FakeNic::passes(packet::MacAddress destination, std::optional<int> vlan) const {
    if (!started || failed || (vlan && !state.vlans.contains(*vlan))) return false;
    return destination == state.mac.value_or(permanent_mac) ||
           std::ranges::count(state.other_macs, destination) + std::ranges::count(state.groups, destination) >
               0;
}

void FakeNic::fail() {
    failed = true;
    on_reset(0, RTE_ETH_EVENT_INTR_RESET, on_reset_argument, nullptr);
}

}  // namespace sluice::test

using sluice::packet::MacAddress;
using sluice::test::fake_nic;

// NOLINTBEGIN(readability-named-parameter,readability-inconsistent-declaration-parameter-name)
extern "C" {

int rte_eth_dev_info_get(std::uint16_t, rte_eth_dev_info* info) {
    *info = {.driver_name = "net_fake",
             .max_mtu = 9702,
             .max_rx_pktlen = 9728,
             .max_rx_queues = 256,
             .max_tx_queues = 256,
             .rx_offload_capa = fake_nic->has_filters ? RTE_ETH_RX_OFFLOAD_VLAN_FILTER : 0,
             .tx_offload_capa =
                 RTE_ETH_TX_OFFLOAD_TCP_TSO | RTE_ETH_TX_OFFLOAD_TCP_CKSUM | RTE_ETH_TX_OFFLOAD_MULTI_SEGS,
             .flow_type_rss_offloads = fake_nic->rss_types,
             .tx_desc_lim = {.nb_seg_max = fake_nic->longest_chain}};
    return 0;
}

int rte_eth_dev_configure(std::uint16_t, std::uint16_t rx, std::uint16_t tx, const rte_eth_conf* conf) {
    if (fake_nic->started) return -EBUSY;
    if (std::max(rx, tx) > fake_nic->max_queues) return -EINVAL;
    fake_nic->state.queues = {rx, tx};
    fake_nic->state.filters_vlans = (conf->rxmode.offloads & RTE_ETH_RX_OFFLOAD_VLAN_FILTER) != 0;
    return 0;
}

int rte_eth_dev_socket_id(std::uint16_t) {
    return SOCKET_ID_ANY;
}

int rte_eth_dev_adjust_nb_rx_tx_desc(std::uint16_t, std::uint16_t*, std::uint16_t*) {
    return 0;
}

int rte_eth_rx_queue_setup(std::uint16_t, std::uint16_t queue, std::uint16_t, unsigned, const rte_eth_rxconf*,
                           rte_mempool*) {
    return queue < fake_nic->state.queues.rx ? 0 : -EINVAL;
}

int rte_eth_tx_queue_setup(std::uint16_t, std::uint16_t queue, std::uint16_t, unsigned,
                           const rte_eth_txconf*) {
    return queue < fake_nic->state.queues.tx ? 0 : -EINVAL;
}

int rte_eth_dev_set_mtu(std::uint16_t, std::uint16_t mtu) {
    if (fake_nic->started) return -EBUSY;
    fake_nic->state.mtu = mtu;
    return 0;
}

int rte_eth_dev_start(std::uint16_t) {
    if (fake_nic->needs_power_of_two && !std::has_single_bit(fake_nic->state.queues.rx)) return -EINVAL;
    fake_nic->started = true;
    return 0;
}

int rte_eth_dev_stop(std::uint16_t) {
    fake_nic->started = false;
    return 0;
}

int rte_eth_dev_close(std::uint16_t) {
    return 0;
}

int rte_eth_dev_reset(std::uint16_t) {
    const bool refuses = fake_nic->refuses_reset;
    ++fake_nic->resets_tried;
    if (refuses) return -EIO;
    fake_nic->state = {};
    fake_nic->failed = false;
    return 0;
}

int rte_eth_dev_callback_register(std::uint16_t, rte_eth_event_type event, rte_eth_dev_cb_fn callback,
                                  void* argument) {
    if (event != RTE_ETH_EVENT_INTR_RESET) return -EINVAL;
    fake_nic->on_reset = callback;
    fake_nic->on_reset_argument = argument;
    return 0;
}

int rte_eth_dev_callback_unregister(std::uint16_t, rte_eth_event_type, rte_eth_dev_cb_fn, void*) {
    fake_nic->on_reset = nullptr;
    return 0;
}

int rte_eth_macaddr_get(std::uint16_t, rte_ether_addr* address) {
    *address = std::bit_cast<rte_ether_addr>(fake_nic->state.mac.value_or(fake_nic->permanent_mac));
    return 0;
}

int rte_eth_dev_default_mac_addr_set(std::uint16_t, rte_ether_addr* address) {
    const int result = sluice::test::unicast_filter_result();
    if (result == 0) fake_nic->state.mac = std::bit_cast<MacAddress>(*address);
    return result;
}

int rte_eth_dev_mac_addr_add(std::uint16_t, rte_ether_addr* address, std::uint32_t) {
    const int result = sluice::test::unicast_filter_result();
    if (result == 0) fake_nic->state.other_macs.push_back(std::bit_cast<MacAddress>(*address));
    return result;
}

int rte_eth_dev_set_mc_addr_list(std::uint16_t, rte_ether_addr* list, std::uint32_t count) {
    sluice::test::note_call_to_started_device();
    if (!fake_nic->has_filters) return -ENOTSUP;
    fake_nic->state.groups.clear();
    for (const rte_ether_addr& group : std::span{list, count})
        fake_nic->state.groups.push_back(std::bit_cast<MacAddress>(group));
    return 0;
}

int rte_eth_dev_get_vlan_offload(std::uint16_t) {
    return fake_nic->state.filters_vlans ? RTE_ETH_VLAN_FILTER_OFFLOAD : 0;
}

int rte_eth_dev_vlan_filter(std::uint16_t, std::uint16_t vlan, int on) {
    if (!fake_nic->state.filters_vlans) return -ENOSYS;
    if (on != 0) fake_nic->state.vlans.insert(vlan);
    return 0;
}

int rte_eth_promiscuous_enable(std::uint16_t) {
    return fake_nic->has_filters ? 0 : -ENOTSUP;
}

int rte_eth_allmulticast_enable(std::uint16_t) {
    return fake_nic->has_filters ? 0 : -ENOTSUP;
}

int rte_eth_link_get_nowait(std::uint16_t, rte_eth_link* link) {
    sluice::test::note_call_to_started_device();
    link->link_status = RTE_ETH_LINK_UP;
    return 0;
}

int rte_eth_stats_get(std::uint16_t, rte_eth_stats* stats) {
    sluice::test::note_call_to_started_device();
    *stats = {.imissed = fake_nic->missed};
    return 0;
}

int rte_eth_stats_reset(std::uint16_t) {
    fake_nic->missed = 0;
    return 0;
}

}  // extern "C"
// NOLINTEND(readability-named-parameter,readability-inconsistent-declaration-parameter-name)
