#include "sluice/host/stack.hpp"

#include <algorithm>
#include <set>

namespace sluice::host {
namespace {

bool supports_ipv6(const LocalInterface& interface) {
    return interface.mtu >= packet::ipv6::min_mtu;
}

bool lost_neighbors(const LocalInterface& before, const LocalInterface& after) {
    return (before.up && !after.up) || before.attachments != after.attachments;
}

bool needs_announcing(const LocalInterface& before, const LocalInterface& after) {
    return (!before.up && after.up) || before.attachments != after.attachments || before.mac != after.mac ||
           before.addresses != after.addresses || before.nat_addresses != after.nat_addresses ||
           before.uses_ipv6 != after.uses_ipv6 || (!supports_ipv6(before) && supports_ipv6(after));
}

/// Hosts may have the initial link-local address as their gateway, so it stays when the MAC changes, as on
/// Linux. The new one comes first, which makes it the preferred source.
void keep_initial_link_local(LocalInterface& interface) {
    if (interface.mac == interface.initial_mac) return;
    for (const packet::MacAddress& mac : {interface.mac, interface.initial_mac})
        interface.addresses.push_back({packet::link_local_of(mac), 64});
}

}  // namespace

void Stack::configure(std::vector<LocalInterface> interfaces,
                      std::span<const config::Neighbor> static_neighbors,
                      std::span<const config::OnLink> gateways, Time now) {
    const auto is_ipv6 = [](const auto& each) { return each.address.family == packet::Family::ipv6; };
    for (LocalInterface& interface : interfaces) {
        interface.uses_ipv6 = std::ranges::any_of(interface.addresses, is_ipv6);
        keep_initial_link_local(interface);
    }
    for (const config::OnLink& gateway : gateways)
        interfaces[static_cast<std::size_t>(gateway.interface)].uses_ipv6 |= is_ipv6(gateway);
    const LocalInterfaces before = std::exchange(interfaces_, LocalInterfaces{std::move(interfaces)});
    resolver_.configure(static_neighbors, gateways);

    std::set<packet::InterfaceId> flushed;
    for (std::size_t i = 0; i < interfaces_.size(); ++i) {
        const auto id = static_cast<packet::InterfaceId>(i);
        const bool is_new = i >= before.size();
        if (!is_new && lost_neighbors(before[id], interfaces_[id])) flushed.insert(id);
        if (is_new || needs_announcing(before[id], interfaces_[id])) {
            mld_.announce(id, now);
            resolver_.announce(id, now);
        }
    }
    if (!flushed.empty()) resolver_.flush(flushed, now);
}

void Stack::input_discovery(const ReceivedFrame& received, Time now) {
    if (Mld::is_query(received)) {
        mld_.input(received, now);
    } else {
        resolver_.input(received, now);
    }
}

void Stack::tick(Time now) {
    mld_.tick(now);
    resolver_.tick(now);
}

}  // namespace sluice::host
