#include "sluice/kernel/messages.hpp"

#include <algorithm>

#include <linux/nexthop.h>
#include <linux/rtnetlink.h>
#include <net/if.h>
#include <sys/socket.h>

#include "sluice/port/netlink_attributes.hpp"

namespace sluice::kernel {
namespace {

using packet::Bytes;
using packet::IpAddress;
using port::NetlinkAttributes;

std::optional<IpAddress> to_address(unsigned family, Bytes bytes) {
    if (family == AF_INET && bytes.size() == 4)
        return IpAddress::from_bytes(packet::Family::ipv4, bytes.data());
    if (family == AF_INET6 && bytes.size() == 16)
        return IpAddress::from_bytes(packet::Family::ipv6, bytes.data());
    return std::nullopt;
}

std::optional<Link> parse(const ifinfomsg& body, const NetlinkAttributes& attributes, unsigned /*flags*/) {
    if (body.ifi_family != AF_UNSPEC) return std::nullopt;  // A bridge reports on its ports too.
    const std::string kind = attributes.nested(IFLA_LINKINFO).text(IFLA_INFO_KIND);
    Link link{.index = DeviceIndex{body.ifi_index},
              .name = attributes.text(IFLA_IFNAME),
              .kind = kind == "tun"                          ? Link::Kind::tap
                      : kind == "macvlan"                    ? Link::Kind::macvlan
                      : (body.ifi_flags & IFF_LOOPBACK) != 0 ? Link::Kind::loopback
                                                             : Link::Kind::other,
              .enabled = (body.ifi_flags & IFF_UP) != 0,
              .has_carrier = (body.ifi_flags & IFF_RUNNING) != 0,
              .mtu = attributes.value<std::uint32_t>(IFLA_MTU),
              .mac = attributes.value<packet::MacAddress>(IFLA_ADDRESS)};
    if (attributes.has(IFLA_LINK) && !attributes.has(IFLA_LINK_NETNSID))
        link.parent = attributes.value<DeviceIndex>(IFLA_LINK);
    return link;
}

std::optional<Address> parse(const ifaddrmsg& body, const NetlinkAttributes& attributes, unsigned /*flags*/) {
    const auto address =
        to_address(body.ifa_family, attributes.find(attributes.has(IFA_LOCAL) ? IFA_LOCAL : IFA_ADDRESS));
    if (!address || body.ifa_prefixlen > address->bits()) return std::nullopt;
    return Address{static_cast<DeviceIndex>(body.ifa_index),
                   {*address, body.ifa_prefixlen},
                   attributes.value<Protocol>(IFA_PROTO),
                   (body.ifa_flags & IFA_F_TENTATIVE) == 0 && body.ifa_scope != RT_SCOPE_HOST};
}

host::NeighborState state_of(unsigned nud) {
    using enum host::NeighborState;
    if ((nud & (NUD_PERMANENT | NUD_NOARP)) != 0) return fixed;
    if ((nud & (NUD_DELAY | NUD_PROBE)) != 0) return probing;
    return nud == NUD_REACHABLE    ? reachable
           : nud == NUD_STALE      ? stale
           : nud == NUD_INCOMPLETE ? resolving
                                   : failed;
}

std::optional<Neighbor> parse(const ndmsg& body, const NetlinkAttributes& attributes, unsigned /*flags*/) {
    const auto address = to_address(body.ndm_family, attributes.find(NDA_DST));
    const auto mac = attributes.value<packet::MacAddress>(NDA_LLADDR);
    if (!address || (body.ndm_flags & NTF_PROXY) != 0 || (body.ndm_state == NUD_NOARP && mac.is_multicast()))
        return std::nullopt;
    constexpr std::chrono::milliseconds tick{10};
    Neighbor neighbor{DeviceIndex{body.ndm_ifindex},
                      *address,
                      std::nullopt,
                      state_of(body.ndm_state),
                      attributes.value<Protocol>(NDA_PROTOCOL),
                      attributes.value<nda_cacheinfo>(NDA_CACHEINFO).ndm_confirmed * tick};
    if (mac != packet::MacAddress{}) neighbor.mac = mac;
    return neighbor;
}

std::optional<Nexthop> parse(const nhmsg& body, const NetlinkAttributes& attributes, unsigned /*flags*/) {
    Nexthop nexthop{attributes.value<NexthopId>(NHA_ID)};
    for (Bytes rest = attributes.find(NHA_GROUP); rest.size() >= sizeof(nexthop_grp);
         rest = rest.subspan(sizeof(nexthop_grp)))
        nexthop.members.push_back(packet::load<NexthopId>(rest.data()));
    if (attributes.has(NHA_OIF)) {
        nexthop.path = {attributes.value<DeviceIndex>(NHA_OIF),
                        to_address(body.nh_family, attributes.find(NHA_GATEWAY)), attributes.has(NHA_ENCAP)};
    }
    return nexthop;
}

Path path_of(unsigned family, DeviceIndex device, const NetlinkAttributes& attributes) {
    const Bytes via = attributes.find(RTA_VIA);
    return {device,
            via.size() > sizeof(sa_family_t)
                ? to_address(packet::load<sa_family_t>(via.data()), via.subspan(sizeof(sa_family_t)))
                : to_address(family, attributes.find(RTA_GATEWAY)),
            attributes.has(RTA_ENCAP)};
}

std::vector<Path> paths_of(unsigned family, const NetlinkAttributes& attributes) {
    if (!attributes.has(RTA_MULTIPATH))
        return {path_of(family, attributes.value<DeviceIndex>(RTA_OIF), attributes)};
    std::vector<Path> paths;
    for (Bytes rest = attributes.find(RTA_MULTIPATH); rest.size() >= sizeof(rtnexthop);) {
        const auto each = packet::load<rtnexthop>(rest.data());
        if (each.rtnh_len < sizeof each || each.rtnh_len > rest.size()) break;
        paths.push_back(path_of(family, DeviceIndex{each.rtnh_ifindex},
                                NetlinkAttributes{rest.first(each.rtnh_len).subspan(sizeof each)}));
        rest = rest.subspan(std::min<std::size_t>(RTNH_ALIGN(each.rtnh_len), rest.size()));
    }
    std::ranges::sort(paths);
    return paths;
}

std::optional<Forwarding::Type> type_of(const rtmsg& body) {
    using enum Forwarding::Type;
    const bool is_own =
        body.rtm_type == RTN_LOCAL || body.rtm_type == RTN_BROADCAST || body.rtm_type == RTN_ANYCAST;
    if (body.rtm_table != (is_own ? RT_TABLE_LOCAL : RT_TABLE_MAIN)) return std::nullopt;
    if (is_own) return local;
    switch (body.rtm_type) {
        case RTN_UNICAST: return unicast;
        case RTN_BLACKHOLE: return blackhole;
        case RTN_UNREACHABLE: return unreachable;
        case RTN_PROHIBIT: return prohibit;
        case RTN_THROW: return thrown;
        default: return std::nullopt;
    }
}

std::optional<Route> parse(const rtmsg& body, const NetlinkAttributes& attributes, unsigned flags) {
    constexpr std::array<std::uint8_t, 16> zeros{};
    const auto address = to_address(
        body.rtm_family, body.rtm_dst_len != 0 ? attributes.find(RTA_DST)
                                               : Bytes{zeros}.first(body.rtm_family == AF_INET ? 4 : 16));
    const std::optional<Forwarding::Type> type = type_of(body);
    if (!address || !type || body.rtm_dst_len > address->bits() || body.rtm_src_len != 0 ||
        body.rtm_tos != 0 || (body.rtm_flags & RTM_F_CLONED) != 0)
        return std::nullopt;
    using enum Route::Place;
    Route route{packet::Prefix{*address, body.rtm_dst_len}.network(),
                attributes.value<std::uint32_t>(RTA_PRIORITY),
                {*type, Protocol{body.rtm_protocol}},
                (flags & NLM_F_REPLACE) != 0                                 ? instead_of_first
                : (flags & NLM_F_EXCL) != 0                                  ? alone
                : (flags & NLM_F_APPEND) != 0 || body.rtm_family == AF_INET6 ? last
                                                                             : first};
    Forwarding& forwarding = route.forwarding;
    forwarding.preferred_source = to_address(body.rtm_family, attributes.find(RTA_PREFSRC));
    if (attributes.has(RTA_NH_ID) &&
        (type == Forwarding::Type::unicast || type == Forwarding::Type::blackhole)) {
        forwarding.nexthop = attributes.value<NexthopId>(RTA_NH_ID);
        forwarding.type =
            Forwarding::Type::unicast;  // Linux reports the type of the object, which can change.
    } else if (type == Forwarding::Type::unicast || type == Forwarding::Type::local) {
        forwarding.paths = paths_of(body.rtm_family, attributes);
    }
    return route;
}

template <class Body>
std::optional<Message> parse_as(const nlmsghdr& header, bool is_removal) {
    if (header.nlmsg_len < sizeof header + sizeof(Body)) return std::nullopt;
    const Bytes bytes =
        Bytes{reinterpret_cast<const std::uint8_t*>(&header), header.nlmsg_len}.subspan(sizeof header);
    auto object = parse(packet::load<Body>(bytes.data()), NetlinkAttributes{bytes.subspan(sizeof(Body))},
                        header.nlmsg_flags);
    return object ? std::optional{Message{std::move(*object), is_removal}} : std::nullopt;
}

}  // namespace

std::optional<Message> parse_message(const nlmsghdr& header) {
    const unsigned type = header.nlmsg_type;
    if (type == RTM_NEWROUTE || type == RTM_DELROUTE) return parse_as<rtmsg>(header, type == RTM_DELROUTE);
    if (type == RTM_NEWNEIGH || type == RTM_DELNEIGH) return parse_as<ndmsg>(header, type == RTM_DELNEIGH);
    if (type == RTM_NEWNEXTHOP || type == RTM_DELNEXTHOP)
        return parse_as<nhmsg>(header, type == RTM_DELNEXTHOP);
    if (type == RTM_NEWADDR || type == RTM_DELADDR) return parse_as<ifaddrmsg>(header, type == RTM_DELADDR);
    if (type == RTM_NEWLINK || type == RTM_DELLINK) return parse_as<ifinfomsg>(header, type == RTM_DELLINK);
    return std::nullopt;
}

}  // namespace sluice::kernel
