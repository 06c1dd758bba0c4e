#include "sluice/kernel/provision.hpp"

#include <algorithm>
#include <set>
#include <tuple>

#include <linux/rtnetlink.h>
#include <net/if.h>
#include <spdlog/spdlog.h>

#include "sluice/text/printable.hpp"

namespace sluice::kernel {

using port::NetlinkRequest;

namespace {

constexpr std::uint16_t upsert = NLM_F_CREATE | NLM_F_REPLACE;

std::uint8_t family_of(const packet::IpAddress& address) {
    return address.family == packet::Family::ipv4 ? AF_INET : AF_INET6;
}

NetlinkRequest address_request(std::uint16_t type, DeviceIndex device, const packet::Prefix& prefix) {
    const bool is_ipv6 = prefix.address.family == packet::Family::ipv6;
    NetlinkRequest request{type, type == RTM_NEWADDR ? upsert : std::uint16_t{},
                           ifaddrmsg{family_of(prefix.address), prefix.length,
                                     static_cast<std::uint8_t>(is_ipv6 ? IFA_F_NODAD : 0), RT_SCOPE_UNIVERSE,
                                     static_cast<std::uint32_t>(device)}};
    return request.put(IFA_LOCAL, prefix.address)
        .put(IFA_ADDRESS, prefix.address)
        .put(IFA_PROTO, Protocol::sluice);
}

NetlinkRequest neighbor_request(std::uint16_t type, DeviceIndex device, const packet::IpAddress& address,
                                ndmsg body = {}) {
    body.ndm_family = family_of(address);
    body.ndm_ifindex = static_cast<int>(device);
    return NetlinkRequest{type, type == RTM_NEWNEIGH ? upsert : std::uint16_t{}, body}.put(NDA_DST, address);
}

NetlinkRequest route_request(std::uint16_t type, const RouteMirror::Key& key, rtmsg body) {
    body.rtm_family = family_of(key.first.address);
    body.rtm_dst_len = key.first.length;
    body.rtm_table = RT_TABLE_MAIN;
    body.rtm_protocol = static_cast<std::uint8_t>(Protocol::sluice);
    return NetlinkRequest{type, type == RTM_NEWROUTE ? upsert : std::uint16_t{}, body}
        .put(RTA_DST, key.first.address)
        .put(RTA_PRIORITY, key.second);
}

void put_path(NetlinkRequest& request, const packet::Prefix& prefix, DeviceIndex device,
              const packet::IpAddress& gateway) {
    const std::uint32_t start = request.header()->nlmsg_len;
    auto& path =
        request.append(rtnexthop{.rtnh_flags = RTNH_F_ONLINK, .rtnh_ifindex = static_cast<int>(device)});
    if (gateway.family == prefix.address.family) {
        request.put(RTA_GATEWAY, gateway);
    } else {
        const struct {
            sa_family_t family;
            std::array<std::uint8_t, 16> bytes;
        } via{family_of(gateway), gateway.bytes};
        request.put(RTA_VIA, &via, sizeof via.family + address_bytes(gateway.family));
    }
    path.rtnh_len = request.header()->nlmsg_len - start;
}

}  // namespace

NetlinkRequest blackhole_rule(std::uint16_t type, const std::string& device, fib_rule_hdr rule,
                              std::uint32_t priority) {
    rule.action = FR_ACT_BLACKHOLE;
    const std::uint16_t flags = type == RTM_NEWRULE ? NLM_F_CREATE | NLM_F_EXCL : 0;
    return NetlinkRequest{type, flags, rule}
        .put(FRA_PRIORITY, priority)
        .put(FRA_IIFNAME, device.c_str(), device.size() + 1);
}

void Provisioner::send(NetlinkRequest& request, const std::string& what) {
    const std::error_code error = netlink_.send(request);
    if (error && error != std::errc::file_exists)
        spdlog::warn("kernel: Linux refuses {}: {}", printable(what), error.message());
}

void Provisioner::confine(const std::string& tap) {
    constexpr int loopback = 1;
    NetlinkRequest enable{RTM_SETLINK, 0,
                          ifinfomsg{.ifi_index = loopback, .ifi_flags = IFF_UP, .ifi_change = IFF_UP}};
    send(enable, "to enable lo");
    const std::string what = "a rule against forwarding from " + tap;
    NetlinkRequest ipv6 = blackhole_rule(RTM_NEWRULE, tap, {.family = AF_INET6}, 1);
    send(ipv6, what);

    // Linux answers proxy ARP only if it finds a route, so no rule may match all of IPv4, and ARP has no
    // ports. The packets that Linux gets for addresses that are not its own are link-local ones, DHCP offers,
    // and a few for an address that it has just removed.
    NetlinkRequest with_ports = blackhole_rule(RTM_NEWRULE, tap, {.family = AF_INET}, 2);
    send(with_ports.put(FRA_DPORT_RANGE, fib_rule_port_range{1, UINT16_MAX - 1}), what);
    NetlinkRequest link_local = blackhole_rule(RTM_NEWRULE, tap, {.family = AF_INET, .dst_len = 16}, 2);
    send(link_local.put(FRA_DST, packet::IpAddress::ipv4(0xa9fe'0000)), what);
    // A namespace outlives an upgrade, and may still have a rule that matches all of IPv4.
    NetlinkRequest all_ipv4 = blackhole_rule(RTM_DELRULE, tap, {.family = AF_INET}, 1);
    std::ignore = netlink_.send(all_ipv4);
}

void Provisioner::set_link(const Link& tap, const port::Link& link, bool enable) {
    const unsigned flags = enable ? IFF_UP : 0;
    NetlinkRequest request{
        RTM_SETLINK, 0,
        ifinfomsg{.ifi_index = static_cast<int>(tap.index), .ifi_flags = flags, .ifi_change = flags}};
    if (tap.mac != link.mac) request.put(IFLA_ADDRESS, link.mac);  // Setting it flushes the neighbours.
    send(request.put(IFLA_MTU, link.mtu), "the MAC or the MTU of " + tap.name);
}

void Provisioner::remove(const Link& tap) {
    NetlinkRequest request{RTM_DELLINK, 0, ifinfomsg{.ifi_index = static_cast<int>(tap.index)}};
    send(request, "to delete " + tap.name);
}

void Provisioner::set_addresses(const config::Config& config) {
    for (std::size_t id = 0; id < config.interfaces.size(); ++id) {
        const Link* tap = mirror_.tap(static_cast<packet::InterfaceId>(id));
        if (tap == nullptr) continue;
        std::vector<packet::Prefix> missing = config.interfaces[id].addresses;
        // Old IPv4 addresses are removed last, because Linux deletes a link's IPv4 routes with its last
        // address. Old IPv6 addresses are removed first, because Linux refuses two that differ only in prefix
        // length.
        std::vector<packet::Prefix> old_ipv4;
        const auto remove = [&](const packet::Prefix& prefix) {
            NetlinkRequest request = address_request(RTM_DELADDR, tap->index, prefix);
            send(request, "to remove " + to_string(prefix));
        };
        for (const Address& present : mirror_.addresses()) {
            if (present.device != tap->index || std::erase(missing, present.prefix) != 0 ||
                present.protocol != Protocol::sluice)
                continue;
            present.prefix.address.family == packet::Family::ipv4 ? old_ipv4.push_back(present.prefix)
                                                                  : remove(present.prefix);
        }
        for (const packet::Prefix& prefix : missing) {
            NetlinkRequest request = address_request(RTM_NEWADDR, tap->index, prefix);
            send(request, to_string(prefix) + " on " + tap->name);
        }
        std::ranges::for_each(old_ipv4, remove);
    }
}

void Provisioner::set_routes(const config::Config& config) {
    set_neighbors(config);
    constexpr std::uint32_t lowest_metric = 0xff00'0000;
    std::set<RouteMirror::Key> wanted;
    for (const auto& list : config.routes) {
        if (list->routes.size() > most_routes_in_a_list) continue;
        for (const config::Route& route : list->routes) {
            const RouteMirror::Key key{route.prefix, lowest_metric + std::min(route.metric, ~lowest_metric)};
            if (wanted.insert(key).second) add_route(key, list->targets[route.target]);
        }
    }
    for (const RouteMirror::Key& key : mirror_.routes().installed()) {
        NetlinkRequest request = route_request(RTM_DELROUTE, key, {.rtm_scope = RT_SCOPE_NOWHERE});
        if (!wanted.contains(key)) std::ignore = netlink_.send(request);
    }
}

// A route that Linux refuses, as on a tap that is down, still holds for transit packets.
void Provisioner::add_route(const RouteMirror::Key& key, const config::RouteTarget& target) {
    const bool is_on_link = target.via.empty() && target.link;
    const std::uint8_t scope = is_on_link ? RT_SCOPE_LINK : RT_SCOPE_UNIVERSE;
    const std::uint8_t type = target.blackhole() ? RTN_BLACKHOLE : RTN_UNICAST;
    NetlinkRequest request = route_request(RTM_NEWROUTE, key, {.rtm_scope = scope, .rtm_type = type});
    if (const Link* tap = is_on_link ? mirror_.tap(*target.link) : nullptr) request.put(RTA_OIF, tap->index);
    if (!target.via.empty()) {
        request.nest(RTA_MULTIPATH, [&] {
            for (const config::OnLink& via : target.via) {
                const Link* tap = mirror_.tap(via.interface);
                if (tap != nullptr && tap->enabled) put_path(request, key.first, tap->index, via.address);
            }
        });
    }
    std::ignore = netlink_.send(request);
}

void Provisioner::set_neighbors(const config::Config& config) {
    static_neighbors_.clear();
    for (const auto& neighbor : config.neighbors) static_neighbors_.emplace(neighbor.at, neighbor.mac);
    auto missing = static_neighbors_;
    for (const auto& [at, present] : mirror_.neighbors()) {
        if (present.protocol != Protocol::sluice || present.state != host::NeighborState::fixed) continue;
        const auto wanted = missing.find(at);
        NetlinkRequest request = neighbor_request(RTM_DELNEIGH, present.device, at.address);
        if (wanted == missing.end()) {
            std::ignore = netlink_.send(request);
        } else if (wanted->second == present.mac) {
            missing.erase(wanted);
        }
    }
    for (const auto& [at, mac] : missing) {
        const Link* tap = mirror_.tap(at.interface);
        if (tap == nullptr) continue;
        NetlinkRequest request =
            neighbor_request(RTM_NEWNEIGH, tap->index, at.address, {.ndm_state = NUD_PERMANENT});
        send(request.put(NDA_LLADDR, mac).put(NDA_PROTOCOL, Protocol::sluice),
             "the neighbour " + to_string(at.address));
    }
}

void Provisioner::resolve(const config::OnLink& neighbor) {
    const std::optional<DeviceIndex> device = mirror_.device_towards(neighbor);
    // NTF_USE would make a static neighbour an ordinary one, and the mirror may not know yet that it is
    // static.
    if (!device || static_neighbors_.contains(neighbor)) return;
    NetlinkRequest request =
        neighbor_request(RTM_NEWNEIGH, *device, neighbor.address, {.ndm_flags = NTF_USE});
    std::ignore = netlink_.send(request);
}

}  // namespace sluice::kernel
