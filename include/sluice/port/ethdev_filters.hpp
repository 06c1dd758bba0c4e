#pragma once

#include <span>

#include "sluice/port/ethdev_setup.hpp"

/// The receive filters of a started ethdev port.
///
/// An untrusted SR-IOV VF is told that promiscuous and all-multicast mode succeeded, and gets neither. So a
/// NIC is asked for those modes, and is also given each address and VLAN. A refusal is logged as a warning.
namespace sluice::port {

/// Lets in the port's VLANs and unicast addresses, and all multicast if the device agrees.
/// Returns the MAC that the router is to use.
packet::MacAddress set_up_filters(EthdevId id, const EthdevSettings& settings);

void add_unicast_filter(EthdevId id, const EthdevSettings& settings, const packet::MacAddress& mac);
void add_vlan_filter(EthdevId id, const EthdevSettings& settings, config::VlanId vlan);

/// Replaces the list of multicast groups.
void set_multicast_filter(EthdevId id, const EthdevSettings& settings,
                          std::span<const packet::MacAddress> groups);

}  // namespace sluice::port
