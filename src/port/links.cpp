#include "sluice/port/links.hpp"

#include <algorithm>

#include "sluice/port/kernel_interface.hpp"

namespace sluice::port {
namespace {

std::optional<packet::MacAddress> mac_of_closed(const config::Device& device) {
    if (const auto name = device.kernel_name()) {
        const auto state = KernelInterface{*name}.state();
        return state && state->is_ethernet ? std::optional{state->mac} : std::nullopt;
    }
    // A tap's `mac` is that of the kernel's end.
    if (device.driver == config::Driver::tap) return std::nullopt;
    const std::vector<std::string> given = device.values("mac");
    return given.empty() ? std::nullopt : packet::MacAddress::parse(given.back());
}

}  // namespace

std::vector<std::vector<packet::MacAddress>> macs_without_opening(const config::Config& config) {
    std::vector<std::vector<packet::MacAddress>> macs;
    for (const config::Interface& interface : config.interfaces) {
        const auto id = static_cast<packet::InterfaceId>(macs.size());
        auto mac = config.mac_of(id);
        if (!mac) mac = mac_of_closed(*config.interface(interface.parent.value_or(id)).device);
        macs.push_back(mac ? std::vector{*mac} : std::vector<packet::MacAddress>{});
    }
    return macs;
}

Links::Links(const config::Config& config, const PortSet& ports, std::span<const LinkState> states,
             const Links* earlier) {
    for (const config::Interface& interface : config.interfaces) {
        ids_.push_back(static_cast<packet::InterfaceId>(ids_.size()));
        if (!interface.parent && !interface.is_removed) untagged_.push_back(ids_.back());
    }
    for (const packet::InterfaceId id : ids_) {
        const config::Interface& interface = config.interface(id);
        if (interface.is_removed) {
            links_.push_back({.is_removed = true, .up = false, .mtu = interface.mtu});
            continue;
        }
        const packet::InterfaceId base = interface.parent.value_or(id);
        const std::size_t port = std::ranges::find(untagged_, base) - untagged_.begin();
        const PortTraits& traits = ports.ports.at(port)->traits();
        const LinkState state = states.empty() ? LinkState{.mac = traits.mac} : states[port];
        links_.push_back(
            {.port = static_cast<PortId>(port),
             .parent = interface.parent,
             .vlan = interface.vlan,
             .promiscuous = interface.promiscuous || config.interface(base).promiscuous,
             .takes_gso = interface.gso && (!interface.parent || config.interface(*interface.parent).gso),
             .live = traits.input == Input::live && state.has_ethernet,
             .initial_mac = config.mac_of(id).value_or(traits.mac),
             .up = state.up,
             .mac = config.mac_of(id).value_or(state.mac),
             .mtu = std::min(interface.mtu, state.mtu.value_or(interface.mtu)),
             .attachments = state.attachments,
             .failovers = state.failovers,
             .has_ethernet = state.has_ethernet});
        if (earlier == nullptr || !earlier->has(id)) continue;
        Link& is = links_.back();
        const Link& was = (*earlier)[id];
        is.initial_mac = was.initial_mac;
        is.moves = was.moves + (is.parent != was.parent || is.vlan != was.vlan);
        is.attachments += is.moves;
    }
}

std::vector<packet::InterfaceId> Links::down() const {
    std::vector<packet::InterfaceId> ids;
    for (const packet::InterfaceId id : ids_)
        if (!(*this)[id].up || !(*this)[id].tap.enabled) ids.push_back(id);
    return ids;
}

}  // namespace sluice::port
