#include "sluice/config/interface_table.hpp"

#include <fmt/format.h>
#include <fmt/ranges.h>

#include "sluice/text/names.hpp"

namespace sluice::config {
namespace {

bool is_on_every_link(const packet::IpAddress& address) {
    return address.family == packet::Family::ipv6 && address.is_link_local();
}

void require_unicast(const packet::IpAddress& address) {
    if (address.is_unspecified() || address.is_multicast())
        throw InputError(to_string(address) + " is not the address of one host");
}

}  // namespace

InterfaceTable::InterfaceTable(std::span<const Interface> interfaces) {
    for (const Interface& interface : interfaces) {
        const auto id = static_cast<packet::InterfaceId>(names_.size());
        names_.push_back(interface.name);
        if (!interface.is_removed) devices_[interface.name] = id;
        if (interface.is_tunnel() || (interface.device && interface.device->driver == Driver::kernel)) {
            devices_.emplace(interface.device->name, id);
        }
        for (const packet::Prefix& address : interface.addresses) {
            subnets_.emplace(address.network(), id);
            lengths_.insert(address.length);
            own_addresses_.insert({id, address.address});
        }
    }
    on_link_ = subnets_;
}

InterfaceTable InterfaceTable::with_link_routes(std::span<const LinkRoute> routes) const {
    InterfaceTable table = *this;
    for (const LinkRoute& route : routes) {
        table.on_link_.emplace(route.prefix, route.interface);
        table.lengths_.insert(route.prefix.length);
    }
    return table;
}

packet::InterfaceId InterfaceTable::named(std::string_view name) const {
    if (const auto id = find_device(name)) return *id;
    std::vector<std::string_view> known;
    for (const std::string& each : names_)
        if (devices_.contains(each)) known.emplace_back(each);
    throw InputError(text::unknown_name("interface", name, known));
}

std::set<packet::InterfaceId> InterfaceTable::starting_with(std::string_view start) const {
    std::set<packet::InterfaceId> found;
    for (auto at = devices_.lower_bound(start); at != devices_.end() && at->first.starts_with(start); ++at)
        found.insert(at->second);
    return found;
}

std::optional<packet::InterfaceId> InterfaceTable::find_device(std::string_view name) const {
    const auto found = devices_.find(name);
    if (found == devices_.end()) return std::nullopt;
    return found->second;
}

std::optional<packet::InterfaceId> InterfaceTable::find_subnet(
    const packet::IpAddress& address, std::optional<packet::InterfaceId> preferred) const {
    return find_in(subnets_, address, preferred);
}

std::optional<packet::InterfaceId> InterfaceTable::find_link(
    const packet::IpAddress& address, std::optional<packet::InterfaceId> preferred) const {
    return find_in(is_on_every_link(address) ? subnets_ : on_link_, address, preferred);
}

std::optional<packet::InterfaceId> InterfaceTable::find_in(
    const PrefixMap& prefixes, const packet::IpAddress& address,
    std::optional<packet::InterfaceId> preferred) const {
    const bool on_every_link = is_on_every_link(address);
    if (on_every_link && preferred) return preferred;
    if (on_every_link && names_.size() == 1) return packet::InterfaceId{};

    std::optional<packet::InterfaceId> longest;
    for (const std::uint8_t length : lengths_) {
        if (length > address.bits()) continue;
        const auto [first, last] = prefixes.equal_range(packet::Prefix{address, length}.network());
        for (auto subnet = first; subnet != last; ++subnet) {
            if (subnet->second == preferred) return preferred;
            if (on_every_link && longest && longest != subnet->second) return std::nullopt;
            if (!longest) longest = subnet->second;
        }
    }
    return longest;
}

OnLink InterfaceTable::reach(const packet::IpAddress& address, std::optional<packet::InterfaceId> dev) const {
    const auto refusal = [&](const std::string& problem) { return InputError(to_string(address) + problem); };
    require_unicast(address);
    const auto link = find_link(address, dev);
    if (!link && !dev) {
        if (address.is_link_local()) throw refusal(" is link-local, so name its interface with 'dev'");
        throw refusal(
            fmt::format(" is on no interface's subnet ({}): correct it, give an interface an address beside "
                        "it, or add a route to it with only a 'dev'",
                        list_subnets(address.family)));
    }
    if (!dev || link == dev) return on_link(address, *link);
    if (const auto subnet = find_subnet(address, dev)) {
        throw refusal(
            fmt::format(" is on the subnet of {}, not of {}: correct it, or mark its route 'onlink'",
                        quoted_name(*subnet), quoted_name(*dev)));
    }
    return on_link(address, *dev);
}

OnLink InterfaceTable::on_link(const packet::IpAddress& address, packet::InterfaceId dev) const {
    require_unicast(address);
    if (own_addresses_.contains({dev, address})) {
        throw InputError(fmt::format("{} is the router's own address on {}: give the other host's",
                                     to_string(address), quoted_name(dev)));
    }
    return {dev, address};
}

std::string InterfaceTable::quoted_name(packet::InterfaceId id) const {
    return quote(names_[static_cast<std::size_t>(id)]);
}

std::string InterfaceTable::list_subnets(packet::Family family) const {
    constexpr std::size_t most = 6;
    std::vector<std::string> listed;
    for (const auto& [subnet, id] : subnets_) {
        if (subnet.address.family != family) continue;
        listed.push_back(listed.size() < most ? to_string(subnet) : "...");
        if (listed.size() > most) break;
    }
    return listed.empty() ? "none has an address of this family" : fmt::to_string(fmt::join(listed, ", "));
}

}  // namespace sluice::config
