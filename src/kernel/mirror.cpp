#include "sluice/kernel/mirror.hpp"

#include <algorithm>

#include "sluice/packet/headers.hpp"

namespace sluice::kernel {

void Mirror::apply(const Message& message) {
    std::visit([&](const auto& object) { apply(object, message.is_removal); }, message.object);
}

void Mirror::begin_dump() {
    links_.clear();
    std::ranges::fill(taps_, std::nullopt);
    addresses_.clear();
    neighbors_.clear();
    routes_.begin_dump();
    in_dump_ = has_link_change_ = has_neighbor_change_ = true;
}

void Mirror::end_dump() {
    update_devices();
    routes_.end_dump();
    in_dump_ = needs_dump_ = false;
}

void Mirror::apply(const Link& link, bool is_removal) {
    if (const auto known = links_.find(link.index); known != links_.end()) {
        const Link& was = known->second;
        if (was == link && !is_removal) return;
        // IPv6 takes its routes off a link whose MTU is too small for it.
        needs_dump_ |= is_removal || (was.enabled && !link.enabled) ||
                       (was.has_carrier && !link.has_carrier) || was.name != link.name ||
                       link.mtu < std::min(was.mtu, packet::ipv6::min_mtu);
        links_.erase(known);
    }
    std::ranges::replace(taps_, link.index, std::nullopt);
    if (!is_removal) {
        links_[link.index] = link;
        const auto name = std::ranges::find(names_, link.name);
        if (link.kind == Link::Kind::tap && name != names_.end()) taps_[name - names_.begin()] = link.index;
    }
    has_link_change_ = true;
    if (!in_dump_) update_devices();
}

void Mirror::apply(const Address& address, bool is_removal) {
    const auto is_it = [&](const Address& each) {
        return each.device == address.device && each.prefix == address.prefix;
    };
    const auto known = std::ranges::find_if(addresses_, is_it);
    has_link_change_ = true;
    if (!is_removal) {
        (known != addresses_.end() ? *known : addresses_.emplace_back()) = address;
        return;
    }
    if (known != addresses_.end()) addresses_.erase(known);
    // Routes that prefer it as their source go too, or change.
    needs_dump_ = true;
}

void Mirror::apply(const Neighbor& neighbor, bool is_removal) {
    const auto tap = std::ranges::find(taps_, neighbor.device);
    if (tap == taps_.end()) return;
    const config::OnLink at{static_cast<packet::InterfaceId>(tap - taps_.begin()), neighbor.address};
    if (is_removal) {
        neighbors_.erase(at);
    } else {
        neighbors_[at] = {neighbor, Clock::now()};
    }
    has_neighbor_change_ = true;
}

void Mirror::note_probe(const config::OnLink& at) {
    const auto known = neighbors_.find(at);
    if (known == neighbors_.end() || known->second.state != host::NeighborState::stale) return;
    known->second.state = host::NeighborState::probing;
    has_neighbor_change_ = true;
}

std::optional<packet::InterfaceId> Mirror::interface_of(DeviceIndex index) const {
    const auto link = links_.find(index);
    if (link != links_.end() && link->second.kind == Link::Kind::macvlan)
        index = link->second.parent.value_or(index);
    const auto tap = std::ranges::find(taps_, index);
    return tap == taps_.end() ? std::nullopt
                              : std::optional{static_cast<packet::InterfaceId>(tap - taps_.begin())};
}

void Mirror::update_devices() {
    Devices devices;
    for (const auto& [index, link] : links_) devices[index] = {link.name, interface_of(index), link.enabled};
    routes_.set_devices(std::move(devices));
}

const Link* Mirror::tap(packet::InterfaceId id) const {
    const std::optional<DeviceIndex>& index = taps_[static_cast<std::size_t>(id)];
    return index ? &links_.at(*index) : nullptr;
}

route::Fib::Addresses Mirror::usable_addresses() const {
    route::Fib::Addresses found(names_.size());
    std::vector<packet::IpAddress> of_loopback;
    for (const Address& address : addresses_) {
        const auto link = links_.find(address.device);
        if (!address.is_usable || link == links_.end()) continue;
        if (const auto id = interface_of(address.device))
            found[static_cast<std::size_t>(*id)].push_back(address.prefix);
        if (link->second.kind == Link::Kind::loopback) of_loopback.push_back(address.prefix.address);
    }
    for (std::vector<packet::Prefix>& own : found) {
        // Linux lists a link's newest IPv6 address first in a dump only.
        std::ranges::stable_sort(own, {}, [](const packet::Prefix& each) {
            return each.address.family == packet::Family::ipv4 ? packet::IpAddress{} : each.address;
        });
        for (const packet::IpAddress& lent : of_loopback) {
            const auto serves = [&](const packet::Prefix& each) {
                return each.address.family == lent.family && !each.address.is_link_local();
            };
            if (std::ranges::none_of(own, serves))
                own.push_back({lent, static_cast<std::uint8_t>(lent.bits())});
        }
    }
    return found;
}

std::vector<port::TapState> Mirror::tap_states() const {
    std::vector<port::TapState> states(names_.size());
    for (const auto& [index, link] : links_) {
        const std::optional<packet::InterfaceId> id = interface_of(index);
        if (!id) continue;
        port::TapState& state = states[static_cast<std::size_t>(*id)];
        if (link.kind == Link::Kind::tap) state.enabled = link.enabled;
        if (link.kind == Link::Kind::macvlan && link.enabled) state.virtual_macs.push_back(link.mac);
    }
    return states;
}

}  // namespace sluice::kernel
