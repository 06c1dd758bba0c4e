#include "sluice/kernel/mirror.hpp"

#include <algorithm>

namespace sluice::kernel {

void Mirror::apply(const Message& message) {
    std::visit([&](const auto& object) { apply(object, message.is_removal); }, message.object);
}

void Mirror::set_names(std::vector<Name> names) {
    if (names == names_) return;
    names_ = std::move(names);
    taps_.assign(names_.size(), std::nullopt);
    for (const auto& [index, link] : links_) note_if_tap(link);
    update_devices();
    has_link_change_ = true;
}

void Mirror::note_if_tap(const Link& link) {
    const auto name = std::ranges::find(names_, link.name, &Name::text);
    if (name != names_.end() && (name->is_tunnel || link.kind == Link::Kind::tap))
        taps_[name - names_.begin()] = link.index;
}

void Mirror::begin_dump() {
    links_.clear();
    std::ranges::fill(taps_, std::nullopt);
    addresses_.clear();
    neighbors_.clear();
    neighbors_by_device_.clear();
    routes_.clear_nexthops();
    in_dump_ = has_link_change_ = has_neighbor_change_ = true;
}

void Mirror::end_dump() {
    update_devices();
    in_dump_ = needs_dump_ = false;
}

void Mirror::apply(const Link& link, bool is_removal) {
    if (const auto known = links_.find(link.index); known != links_.end()) {
        const Link& was = known->second;
        if (was == link && !is_removal) return;
        // A new MTU alters those of the link's IPv6 routes, or takes the routes away if it is under 1,280.
        needs_dump_ |= is_removal || (was.enabled && !link.enabled) ||
                       (was.has_carrier && !link.has_carrier) || was.name != link.name ||
                       was.mtu != link.mtu || routes_.has_dead_paths();
        links_.erase(known);
    }
    std::ranges::replace(taps_, link.index, std::nullopt);
    if (!is_removal) {
        links_[link.index] = link;
        note_if_tap(link);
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
        if (!in_dump_ && address.prefix.address.family == packet::Family::ipv4)
            needs_dump_ |= routes_.has_dead_paths();
        return;
    }
    if (known != addresses_.end()) addresses_.erase(known);
    // Linux silently removes or changes the routes that have this address as their preferred source.
    needs_dump_ = true;
}

void Mirror::apply(const Neighbor& neighbor, bool is_removal) {
    const std::optional<packet::InterfaceId> id = interface_of(neighbor.device);
    if (!id || !tap(*id)->is_ethernet) return;
    // On a subnet of the tap's own, the tap must know the neighbour. Otherwise Linux would ask for it there
    // in the name of a virtual address, and hosts would learn the tap's MAC for that address.
    const auto is_on_taps_subnet = [&](const Address& own) {
        return own.device == taps_[static_cast<std::size_t>(*id)] && own.prefix.contains(neighbor.address);
    };
    if (!is_removal && neighbor.device != taps_[static_cast<std::size_t>(*id)] &&
        std::ranges::any_of(addresses_, is_on_taps_subnet))
        return;
    const config::OnLink at{*id, neighbor.address};
    std::map<DeviceIndex, KnownNeighbor>& entries = neighbors_by_device_[at];
    if (is_removal) {
        entries.erase(neighbor.device);
    } else {
        entries[neighbor.device] = {neighbor, Clock::now()};
    }
    if (entries.empty()) {
        neighbors_by_device_.erase(at);
        neighbors_.erase(at);
    } else {
        neighbors_[at] =
            std::ranges::min_element(entries, {}, [](const auto& each) {
                using enum host::NeighborState;
                constexpr std::array best_first{fixed, reachable, probing, stale, resolving, failed};
                return std::ranges::find(best_first, each.second.state) - best_first.begin();
            })->second;
    }
    has_neighbor_change_ = true;
}

std::optional<DeviceIndex> Mirror::device_towards(const config::OnLink& at) const {
    if (const auto known = neighbors_.find(at); known != neighbors_.end() && known->second.mac)
        return known->second.device;
    // An address in the neighbour's subnet beats any other of its family, and at a tie the tap wins.
    const Link* link = this->tap(at.interface);
    if (link == nullptr) return std::nullopt;
    const DeviceIndex tap = link->index;
    DeviceIndex best = tap;
    int best_score = -1;
    for (const Address& own : addresses_) {
        if (own.prefix.address.family != at.address.family || interface_of(own.device) != at.interface)
            continue;
        const int score = (own.prefix.contains(at.address) ? 2 : 0) + (own.device == tap ? 1 : 0);
        if (score > best_score) best = own.device, best_score = score;
    }
    return best;
}

void Mirror::note_probe(const config::OnLink& at) {
    const auto known = neighbors_.find(at);
    if (known == neighbors_.end() || known->second.state != host::NeighborState::stale) return;
    known->second.state = host::NeighborState::probing;
    has_neighbor_change_ = true;
}

std::optional<packet::InterfaceId> Mirror::interface_of(DeviceIndex index) const {
    const auto link = links_.find(index);
    if (link != links_.end() && link->second.kind == Link::Kind::macvlan &&
        std::ranges::count(taps_, index) == 0)
        index = link->second.parent.value_or(index);
    const auto tap = std::ranges::find(taps_, index);
    return tap == taps_.end() ? std::nullopt
                              : std::optional{static_cast<packet::InterfaceId>(tap - taps_.begin())};
}

void Mirror::update_devices() {
    Devices devices;
    for (const auto& [index, link] : links_) {
        const std::optional<packet::InterfaceId> id = interface_of(index);
        devices[index] = {link.name, id, link.enabled, id && names_[static_cast<std::size_t>(*id)].is_tunnel};
    }
    routes_.set_devices(std::move(devices));
}

const Link* Mirror::tap(packet::InterfaceId id) const {
    const auto at = static_cast<std::size_t>(id);
    const std::optional<DeviceIndex> index = at < taps_.size() ? taps_[at] : std::nullopt;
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

std::vector<packet::IpAddress> Mirror::deprecated_addresses() const {
    std::vector<packet::IpAddress> found;
    for (const Address& address : addresses_)
        if (address.is_deprecated) found.push_back(address.prefix.address);
    std::ranges::sort(found);
    return found;
}

std::vector<port::TapState> Mirror::tap_states() const {
    std::vector<port::TapState> states(names_.size());
    for (const auto& [index, link] : links_) {
        const std::optional<packet::InterfaceId> id = interface_of(index);
        if (!id) continue;
        port::TapState& state = states[static_cast<std::size_t>(*id)];
        if (index == taps_[static_cast<std::size_t>(*id)]) {
            state.enabled = link.enabled;
        } else if (link.enabled) {
            state.virtual_macs.push_back(link.mac);
        }
    }
    return states;
}

}  // namespace sluice::kernel
