#include "sluice/port/kernel_interface.hpp"

#include <fstream>
#include <utility>

#include <linux/rtnetlink.h>
#include <net/if.h>
#include <net/if_arp.h>
#include <netinet/in.h>

#include "sluice/port/netlink_attributes.hpp"

namespace sluice::port {
namespace {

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

KernelInterface::KernelInterface(std::string name) : name_(std::move(name)) {}

std::optional<KernelInterface::State> KernelInterface::get_link(int index) const {
    if (name_.size() >= IFNAMSIZ) return std::nullopt;
    NetlinkRequest request{RTM_GETLINK, 0, ifinfomsg{.ifi_index = index}};
    if (index == 0) request.put(IFLA_IFNAME, name_.c_str(), name_.size() + 1);

    std::optional<State> state;
    const std::lock_guard lock{mutex_};
    const std::error_code error = netlink_.send(request, [&](const nlmsghdr& message) {
        const packet::Bytes payload{static_cast<const std::uint8_t*>(mnl_nlmsg_get_payload(&message)),
                                    mnl_nlmsg_get_payload_len(&message)};
        if (message.nlmsg_type != RTM_NEWLINK || payload.size() < sizeof(ifinfomsg)) return;
        state = parse_link(packet::load<ifinfomsg>(payload.data()),
                           NetlinkAttributes{payload.subspan(sizeof(ifinfomsg))});
    });
    return error ? std::nullopt : state;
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
