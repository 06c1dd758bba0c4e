#include "sluice/kernel/messages.hpp"

#include <algorithm>

#include <linux/icmpv6.h>
#include <linux/nexthop.h>
#include <linux/rtnetlink.h>
#include <net/if.h>
#include <net/if_arp.h>
#include <sys/socket.h>

#include "sluice/packet/headers.hpp"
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
              .is_ethernet = body.ifi_type == ARPHRD_ETHER,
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
                   (body.ifa_flags & IFA_F_TENTATIVE) == 0 && body.ifa_scope != RT_SCOPE_HOST,
                   (body.ifa_flags & IFA_F_DEPRECATED) != 0 && body.ifa_family == AF_INET6};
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

template <class Range>
void add_to_identity(const Range& values, Forwarding& forwarding) {
    const std::span bytes = std::as_bytes(std::span{values});
    if (!bytes.empty()) forwarding.identity.append(reinterpret_cast<const char*>(bytes.data()), bytes.size());
}

/// Adds a path in Linux's order. `hop` has its device, flags and weight.
void add_path(const rtnexthop& hop, const NetlinkAttributes& attributes, Forwarding& forwarding) {
    const bool is_ipv4 = forwarding.family == packet::Family::ipv4;
    const Bytes via = attributes.find(RTA_VIA);
    forwarding.paths.push_back(
        {DeviceIndex{hop.rtnh_ifindex},
         via.size() > sizeof(sa_family_t)
             ? to_address(packet::load<sa_family_t>(via.data()), via.subspan(sizeof(sa_family_t)))
             : to_address(is_ipv4 ? AF_INET : AF_INET6, attributes.find(RTA_GATEWAY)),
         attributes.has(RTA_ENCAP), (hop.rtnh_flags & RTNH_F_DEAD) != 0});
    if (!is_ipv4) return;
    add_to_identity(std::array{hop.rtnh_ifindex, hop.rtnh_flags & RTNH_F_ONLINK, +hop.rtnh_hops}, forwarding);
    for (const unsigned type : {RTA_GATEWAY, RTA_VIA, RTA_FLOW, RTA_ENCAP})
        add_to_identity(attributes.find(type), forwarding);
}

void add_paths(const rtmsg& body, const NetlinkAttributes& attributes, Forwarding& forwarding) {
    if (!attributes.has(RTA_MULTIPATH)) {
        return add_path({.rtnh_flags = static_cast<std::uint8_t>(body.rtm_flags),
                         .rtnh_ifindex = attributes.value<int>(RTA_OIF)},
                        attributes, forwarding);
    }
    for (Bytes rest = attributes.find(RTA_MULTIPATH); rest.size() >= sizeof(rtnexthop);) {
        const auto each = packet::load<rtnexthop>(rest.data());
        if (each.rtnh_len < sizeof each || each.rtnh_len > rest.size()) break;
        add_path(each, NetlinkAttributes{rest.first(each.rtnh_len).subspan(sizeof each)}, forwarding);
        rest = rest.subspan(std::min<std::size_t>(RTNH_ALIGN(each.rtnh_len), rest.size()));
    }
    std::ranges::sort(forwarding.paths);
}

std::optional<std::uint16_t> mtu_of(packet::Family family, const NetlinkAttributes& attributes) {
    const auto mtu = attributes.nested(RTA_METRICS).value<std::uint32_t>(RTAX_MTU);
    const std::uint32_t least = family == packet::Family::ipv4 ? 68 : packet::ipv6::min_mtu;
    return mtu == 0 ? std::nullopt
                    : std::optional<std::uint16_t>{std::clamp<std::uint32_t>(mtu, least, UINT16_MAX)};
}

Forwarding::Preference preference_of(const NetlinkAttributes& attributes) {
    using enum Forwarding::Preference;
    const auto bits = attributes.value<std::uint8_t>(RTA_PREF);
    return bits == ICMPV6_ROUTER_PREF_HIGH ? high : bits == ICMPV6_ROUTER_PREF_LOW ? low : medium;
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
    const int expires = attributes.value<rta_cacheinfo>(RTA_CACHEINFO).rta_expires;
    Route route{packet::Prefix{*address, body.rtm_dst_len}.network(),
                {.type = *type,
                 .family = address->family,
                 .protocol = Protocol{body.rtm_protocol},
                 .preference = preference_of(attributes),
                 .has_expired = expires < 0,
                 .metric = attributes.value<std::uint32_t>(RTA_PRIORITY),
                 .mtu = mtu_of(address->family, attributes)},
                (flags & NLM_F_REPLACE) != 0                                 ? instead_of_first
                : (flags & NLM_F_EXCL) != 0                                  ? alone
                : (flags & NLM_F_APPEND) != 0 || body.rtm_family == AF_INET6 ? last
                                                                             : first,
                body.rtm_family == AF_INET6 && (expires != 0 || body.rtm_protocol == RTPROT_RA)};
    Forwarding& forwarding = route.forwarding;
    if (body.rtm_family == AF_INET) {
        add_to_identity(std::array{body.rtm_protocol, body.rtm_scope}, forwarding);
        for (const unsigned each : {RTA_PREFSRC, RTA_METRICS})
            add_to_identity(attributes.find(each), forwarding);
    }
    if (attributes.has(RTA_NH_ID) &&
        (type == Forwarding::Type::unicast || type == Forwarding::Type::blackhole)) {
        forwarding.nexthop = attributes.value<NexthopId>(RTA_NH_ID);
        forwarding.type =
            Forwarding::Type::unicast;  // Linux reports the type of the object, which can change.
    } else if (type == Forwarding::Type::unicast || type == Forwarding::Type::local) {
        add_paths(body, attributes, forwarding);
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
