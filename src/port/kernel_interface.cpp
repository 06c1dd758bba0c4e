#include "sluice/port/kernel_interface.hpp"

#include <algorithm>
#include <array>
#include <fstream>
#include <utility>

#include <linux/rtnetlink.h>
#include <net/if.h>
#include <net/if_arp.h>
#include <netinet/in.h>

#include "sluice/port/netlink_attributes.hpp"

namespace sluice::port {
namespace {

/// How RTM_GETLINK and its reply begin.
struct LinkMessage {
    nlmsghdr header;
    ifinfomsg link;
};

KernelInterface::State parse_link(const ifinfomsg& link, const NetlinkAttributes& attributes) {
    const NetlinkAttributes info = attributes.nested(IFLA_LINKINFO);
    const std::string kind = info.text(IFLA_INFO_KIND);
    const auto macvlan_mode = info.nested(IFLA_INFO_DATA).value<std::uint32_t>(IFLA_MACVLAN_MODE);
    const bool enabled = (link.ifi_flags & IFF_UP) != 0;
    return {
        .index = link.ifi_index,
        .name = attributes.text(IFLA_IFNAME),
        .kind = kind,
        .is_ethernet = link.ifi_type == ARPHRD_ETHER,
        .enabled = enabled,
        // IFF_RUNNING would trail the carrier by up to a second.
        .running = enabled && attributes.value<std::uint8_t>(IFLA_CARRIER) != 0,
        .own_mac_only =
            kind == "macvlan" && macvlan_mode != MACVLAN_MODE_PASSTHRU && macvlan_mode != MACVLAN_MODE_SOURCE,
        .carrier_losses = attributes.value<std::uint32_t>(IFLA_CARRIER_DOWN_COUNT),
        .mtu = attributes.value<std::uint32_t>(IFLA_MTU),
        .mac = attributes.value<packet::MacAddress>(IFLA_ADDRESS),
    };
}

}  // namespace

KernelInterface::KernelInterface(std::string name)
    : name_(std::move(name)), netlink_(os::open_socket(AF_NETLINK, SOCK_RAW, NETLINK_ROUTE)) {
    if (!netlink_) throw os::last_error("cannot open a netlink socket to read the state of " + name_);
}

std::optional<KernelInterface::State> KernelInterface::get_link(int index) const {
    struct Request {
        LinkMessage message;
        rtattr name_header;
        std::array<char, IFNAMSIZ> name;
    } request{};
    if (name_.size() >= request.name.size()) return std::nullopt;
    const std::uint32_t length = index == 0 ? sizeof request : sizeof request.message;
    request.message = {{.nlmsg_len = length, .nlmsg_type = RTM_GETLINK, .nlmsg_flags = NLM_F_REQUEST},
                       {.ifi_index = index}};
    request.name_header = {.rta_len = RTA_LENGTH(IFNAMSIZ), .rta_type = IFLA_IFNAME};
    name_.copy(request.name.data(), name_.size());

    // The kernel has queued its reply by the time that send() returns.
    const std::lock_guard lock{mutex_};
    std::array<std::uint8_t, 16384> reply;
    if (send(netlink_.get(), &request, length, 0) < 0) return std::nullopt;
    const ssize_t size = recv(netlink_.get(), reply.data(), reply.size(), 0);
    if (std::cmp_less(size, sizeof(LinkMessage))) return std::nullopt;
    const auto message = packet::load<LinkMessage>(reply.data());
    if (message.header.nlmsg_type != RTM_NEWLINK) return std::nullopt;
    return parse_link(message.link,
                      NetlinkAttributes{packet::Bytes{reply}.first(size).subspan(sizeof message)});
}

bool KernelInterface::forwards(packet::Family family) const {
    // IPv6 forwarding depends only on the setting for all interfaces.
    const std::string folder = family == packet::Family::ipv4 ? "ipv4/conf/" + name_ : "ipv6/conf/all";
    bool on = false;
    std::ifstream{"/proc/sys/net/" + folder + "/forwarding"} >> on;
    return on;
}

bool kernel_has_address(const packet::IpAddress& ipv6, int index) {
    const sockaddr_in6 address{.sin6_family = AF_INET6,
                               .sin6_addr = packet::load<in6_addr>(ipv6.bytes.data()),
                               .sin6_scope_id = static_cast<std::uint32_t>(index)};
    const os::FileDescriptor probe = os::open_socket(AF_INET6, SOCK_DGRAM);
    return bind(probe.get(), reinterpret_cast<const sockaddr*>(&address), sizeof address) == 0;
}

}  // namespace sluice::port
