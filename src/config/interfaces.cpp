#include <map>

#include <fmt/format.h>

#include "sections.hpp"
#include "sluice/config/limits.hpp"
#include "sluice/config/values.hpp"
#include "sluice/text/names.hpp"

namespace sluice::config {
namespace {

constexpr std::uint32_t min_mtu = 68;         // RFC 791
constexpr std::uint32_t min_ipv6_mtu = 1280;  // RFC 8200, section 5
constexpr std::uint32_t max_mtu = 16000;

/// Refuses the second use of something that must be unique, such as a name or a device.
class UniqueValues {
public:
    void add(const std::string& what, const YamlNode& value) {
        if (const auto [first, is_new] = lines_.emplace(what, value.line); !is_new) {
            value.fail(fmt::format("{} is used twice (first on line {})", what, first->second));
        }
    }

private:
    std::map<std::string, std::uint32_t> lines_;
};

/// The values that can be checked only when every interface is known.
struct VlanKeys {
    const YamlNode* parent = nullptr;
    const YamlNode* vlan = nullptr;
    const YamlNode* mtu = nullptr;
};

std::vector<packet::Prefix> read_own_addresses(const YamlNode& list) {
    UniqueValues unique;  // On this interface only: unnumbered links share an address.
    std::vector<packet::Prefix> addresses;
    for (const YamlNode* item : list.items()) {
        if (addresses.size() == limits::addresses)
            item->fail(fmt::format("more than the limit of {} addresses", limits::addresses));
        const packet::IpAddress address = addresses.emplace_back(item->as(parse_prefix)).address;
        if (address.is_unspecified() || address.is_multicast())
            item->fail(to_string(address) + " is not the address of one host");
        if (!address.is_link_local()) unique.add("the address " + to_string(address), *item);
    }
    return addresses;
}

packet::MacAddress read_own_mac(const YamlNode& value) {
    const packet::MacAddress mac = value.as(parse_mac);
    if (!mac.is_multicast() && mac != packet::MacAddress{}) return mac;
    value.fail(to_string(mac) +
               " is a multicast or zero address: give a unicast one, such as 02:00:00:00:00:01");
}

Interface read_interface(const YamlNode& entry, VlanKeys& vlan_keys, UniqueValues& unique, Draft& draft) {
    Interface interface{.where = entry.where()};
    const YamlNode* name = nullptr;
    const YamlNode *device = nullptr, *bond = nullptr, *bond_mode = nullptr;
    read_keys(
        entry, "interface",
        {
            {"name", name},
            {"device", device},
            {"bond", bond},
            {"bond_mode", bond_mode},
            {"parent", vlan_keys.parent},
            {"vlan", vlan_keys.vlan},
            {"addresses", [&](const YamlNode& value) { interface.addresses = read_own_addresses(value); }},
            {"mac", [&](const YamlNode& value) { interface.mac = read_own_mac(value); }},
            {"mtu", vlan_keys.mtu},
            {"promiscuous", [&](const YamlNode& value) { interface.promiscuous = value.as(parse_bool); }},
            {"gso", [&](const YamlNode& value) { interface.gso = value.as(parse_bool); }},
            {"tcp_mss", [&](const YamlNode& value) { interface.tcp_mss = value.as(parse_tcp_mss); }},
        });
    if (!name) entry.fail("an interface needs a 'name'");
    interface.name = name->name();
    unique.add("the interface name " + quote(interface.name), *name);
    if (vlan_keys.mtu) interface.mtu = vlan_keys.mtu->number("an MTU", min_mtu, max_mtu);

    if (const YamlNode* tagged = vlan_keys.parent ? vlan_keys.parent : vlan_keys.vlan;
        (device || bond) && tagged) {
        tagged->fail(
            "an interface has either a 'device', or a 'parent' and a 'vlan': list the VLAN as an interface "
            "of its own");
    }
    if (device && bond)
        bond->fail("an interface has either a 'device' or a 'bond': list the device in the bond");
    if (bond_mode && !bond) bond_mode->fail("'bond_mode' needs a 'bond' with the list of members");
    const auto claim = [&](const Device& used, const YamlNode& value) {
        unique.add("the device " + quote(to_string(Device{used.driver, used.name})), value);
    };
    if (device) {
        claim(interface.device.emplace(read_device(*device, draft)), *device);
        if (interface.is_tunnel() && interface.mac)
            device->fail(
                "Linux owns the MAC of a kernel:NAME device: remove 'mac', and set it with `ip link`");
    } else if (bond) {
        interface.device = read_bond(*bond, bond_mode, draft);
        for (const Device& member : interface.device->members) claim(member, *bond);
    } else if (!vlan_keys.parent || !vlan_keys.vlan) {
        entry.fail("an interface needs a 'device', a 'bond', or both a 'parent' and a 'vlan'");
    }
    return interface;
}

void attach_vlan(Interface& interface, const VlanKeys& keys, UniqueValues& unique, const Draft& draft) {
    interface.parent = read_interface_name(*keys.parent, *draft.links);
    const Interface& parent = draft.config.interfaces[static_cast<std::size_t>(*interface.parent)];
    if (!parent.device)
        keys.parent->fail(quote(parent.name) + " is itself a VLAN: a parent must have a 'device'");
    if (parent.is_tunnel())
        keys.parent->fail(
            quote(parent.name) +
            " is a kernel:NAME device, which cannot carry VLANs: use one device for each network");
    const auto tag = keys.vlan->number("a VLAN tag", 1, 4094);
    interface.vlan = static_cast<VlanId>(tag);
    unique.add(fmt::format("VLAN {} on {}", tag, quote(parent.name)), *keys.vlan);
    if (!keys.mtu) interface.mtu = parent.mtu;
    if (interface.mtu > parent.mtu) {
        keys.mtu->fail(fmt::format("a VLAN's MTU cannot pass its parent's: raise that of {} from {}",
                                   quote(parent.name), parent.mtu));
    }
}

/// Adds notices for addresses that are valid but probably a mistake.
void add_address_notices(Config& config) {
    std::map<packet::Prefix, const Interface*> owners;
    for (const Interface& interface : config.interfaces) {
        std::string remark;
        for (const packet::Prefix& prefix : interface.addresses) {
            const Interface* owner = owners.emplace(prefix.network(), &interface).first->second;
            const bool is_subnet = prefix.length < prefix.address.bits() && !prefix.address.is_link_local();
            if (owner != &interface && is_subnet) {
                remark =
                    fmt::format("{} is also on {}, where its packets will go unless a longer route matches",
                                to_string(prefix.network()), quote(owner->name));
            } else if (prefix.address.family == packet::Family::ipv6 && interface.mtu < min_ipv6_mtu) {
                remark = fmt::format("IPv6 hosts need an MTU of at least {}", min_ipv6_mtu);
            }
        }
        if (!remark.empty()) config.notices.push_back(remark_at(interface.where, remark));
    }
}

}  // namespace

void read_interfaces(const YamlNode& section, Draft& draft) {
    const auto entries = section.items();
    if (entries.empty())
        section.fail("'interfaces' is empty: list at least one, as in '- {name: lan, device: linux:eth0}'");
    if (entries.size() > limits::interfaces) {
        entries[limits::interfaces]->fail(
            fmt::format("more than the limit of {} interfaces", limits::interfaces));
    }
    auto& interfaces = draft.config.interfaces;
    UniqueValues unique;
    for (const Interface& old : draft.in_force) interfaces.push_back(old.removed());
    std::vector<VlanKeys> vlan_keys(interfaces.size() + entries.size());
    for (const YamlNode* entry : entries) {
        VlanKeys keys;
        Interface interface = read_interface(*entry, keys, unique, draft);
        const std::size_t place =
            std::ranges::find(interfaces, interface.name, &Interface::name) - interfaces.begin();
        if (place == limits::interfaces)
            entry->fail(fmt::format(
                "the router has had {} interface names since it started, which is the limit; restart it",
                place));
        (place < interfaces.size() ? interfaces[place] : interfaces.emplace_back()) = std::move(interface);
        vlan_keys[place] = keys;
    }
    draft.links = std::make_shared<const InterfaceTable>(interfaces);
    for (std::size_t i = 0; i < interfaces.size(); ++i) {
        if (vlan_keys[i].parent) attach_vlan(interfaces[i], vlan_keys[i], unique, draft);
    }
    add_address_notices(draft.config);
}

packet::InterfaceId read_interface_name(const YamlNode& value, const InterfaceTable& links) {
    return value.as([&](std::string_view name) { return links.named(name); });
}

}  // namespace sluice::config
