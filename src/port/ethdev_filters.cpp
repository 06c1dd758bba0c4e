#include "sluice/port/ethdev_filters.hpp"

#include <bit>
#include <string>
#include <vector>

#include <fmt/format.h>
#include <rte_errno.h>
#include <rte_ethdev.h>
#include <spdlog/spdlog.h>

#include "sluice/text/printable.hpp"

namespace sluice::port {
namespace {

/// A device that lacks a kind of filter, as ENA does, lets those frames through.
void warn_if_refused(int result, const EthdevSettings& settings, const std::string& frames) {
    if (result == 0 || result == -ENOTSUP) return;
    spdlog::warn("interface {}: the device may not pass {} ({}); if it is a VF, set `trust on` for it",
                 printable(settings.name), frames, rte_strerror(-result));
}

void add_exact_filter(std::uint16_t port, const EthdevSettings& settings, const packet::MacAddress& mac) {
    auto address = std::bit_cast<rte_ether_addr>(mac);
    warn_if_refused(rte_eth_dev_mac_addr_add(port, &address, 0), settings, "frames for " + to_string(mac));
}

void add_exact_filter(std::uint16_t port, const EthdevSettings& settings, config::VlanId vlan) {
    // VLAN filtering is off if the device does not offer it, or if the port was opened without VLANs.
    if ((rte_eth_dev_get_vlan_offload(port) & RTE_ETH_VLAN_FILTER_OFFLOAD) == 0) return;
    warn_if_refused(rte_eth_dev_vlan_filter(port, fmt::underlying(vlan), 1), settings,
                    fmt::format("VLAN {}", fmt::underlying(vlan)));
}

void add_exact_filters(std::uint16_t port, const EthdevSettings& settings, packet::MacAddress device_mac) {
    const packet::MacAddress mac = settings.mac.value_or(device_mac);
    if (mac != device_mac) {
        auto address = std::bit_cast<rte_ether_addr>(mac);
        int result = rte_eth_dev_default_mac_addr_set(port, &address);
        if (result != 0 && rte_eth_dev_mac_addr_add(port, &address, 0) == 0) result = 0;
        warn_if_refused(result, settings, "frames for " + to_string(mac));
    }
    for (const packet::MacAddress& vlan_mac : settings.vlan_macs) {
        if (vlan_mac != mac) add_exact_filter(port, settings, vlan_mac);
    }
    for (const config::VlanId vlan : settings.vlans) add_exact_filter(port, settings, vlan);
    // Frames that are tagged only with a priority belong to the port itself.
    if (!settings.vlans.empty()) add_exact_filter(port, settings, config::VlanId{0});
}

}  // namespace

packet::MacAddress set_up_filters(EthdevId id, const EthdevSettings& settings) {
    const auto port = fmt::underlying(id);
    rte_ether_addr address{};
    rte_eth_macaddr_get(port, &address);
    auto device_mac = std::bit_cast<packet::MacAddress>(address);
    // A tap's MAC is that of the kernel's end, and the router is the other end.
    if (settings.driver == config::Driver::tap) {
        device_mac.bytes[1] ^= 0x80;
        return settings.mac.value_or(device_mac);
    }

    const bool nic = may_be_nic(settings.driver);
    if (nic) add_exact_filters(port, settings, device_mac);
    rte_eth_allmulticast_enable(port);
    const packet::MacAddress mac = settings.mac.value_or(device_mac);
    if (settings.promiscuous || mac != device_mac || !settings.vlans.empty()) {
        const int result = rte_eth_promiscuous_enable(port);
        if (nic && settings.promiscuous) warn_if_refused(result, settings, "frames for other MACs");
    }
    return mac;
}

void add_unicast_filter(EthdevId id, const EthdevSettings& settings, const packet::MacAddress& mac) {
    if (settings.driver == config::Driver::tap) return;
    rte_eth_promiscuous_enable(fmt::underlying(id));
    if (may_be_nic(settings.driver)) add_exact_filter(fmt::underlying(id), settings, mac);
}

void add_vlan_filter(EthdevId id, const EthdevSettings& settings, config::VlanId vlan) {
    if (settings.driver == config::Driver::tap) return;
    rte_eth_promiscuous_enable(fmt::underlying(id));
    if (may_be_nic(settings.driver)) add_exact_filter(fmt::underlying(id), settings, vlan);
}

void set_multicast_filter(EthdevId id, const EthdevSettings& settings,
                          std::span<const packet::MacAddress> groups) {
    if (!may_be_nic(settings.driver)) return;
    std::vector<rte_ether_addr> list;
    for (const packet::MacAddress& group : groups) list.push_back(std::bit_cast<rte_ether_addr>(group));
    warn_if_refused(rte_eth_dev_set_mc_addr_list(fmt::underlying(id), list.data(), list.size()), settings,
                    fmt::format("the {} multicast groups that IPv6 needs", list.size()));
}

}  // namespace sluice::port
