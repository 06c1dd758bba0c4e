#include "sluice/kernel/ctnetlink.hpp"

#include <tuple>

#include <arpa/inet.h>
#include <linux/netfilter/nf_conntrack_common.h>
#include <linux/netfilter/nfnetlink.h>
#include <linux/netfilter/nfnetlink_conntrack.h>

#include "sluice/port/netlink_attributes.hpp"

namespace sluice::kernel {
namespace {

using conntrack::Direction;
using conntrack::Record;
using conntrack::Tuple;

/// The attributes whose numbers differ between the families.
struct FamilyAttributes {
    std::uint16_t src, dst, icmp_id, icmp_type, icmp_code, nat_min, nat_max;
};

constexpr FamilyAttributes attributes_of(packet::Family family) {
    if (family == packet::Family::ipv4)
        return {CTA_IP_V4_SRC,       CTA_IP_V4_DST,    CTA_PROTO_ICMP_ID, CTA_PROTO_ICMP_TYPE,
                CTA_PROTO_ICMP_CODE, CTA_NAT_V4_MINIP, CTA_NAT_V4_MAXIP};
    return {CTA_IP_V6_SRC,         CTA_IP_V6_DST,    CTA_PROTO_ICMPV6_ID, CTA_PROTO_ICMPV6_TYPE,
            CTA_PROTO_ICMPV6_CODE, CTA_NAT_V6_MINIP, CTA_NAT_V6_MAXIP};
}

constexpr std::uint16_t message_type(unsigned command) {
    return NFNL_SUBSYS_CTNETLINK << 8 | command;
}

port::NetlinkAttributes attributes_in(const nlmsghdr& header) {
    const packet::Bytes bytes{reinterpret_cast<const std::uint8_t*>(&header), header.nlmsg_len};
    return port::NetlinkAttributes{bytes.subspan(std::min(bytes.size(), sizeof header + sizeof(nfgenmsg)))};
}

/// Of an ICMP query, it has the id and type where the original direction has them.
std::optional<Tuple> read_tuple(packet::Family family, const port::NetlinkAttributes& attributes) {
    const FamilyAttributes names = attributes_of(family);
    const port::NetlinkAttributes ip = attributes.nested(CTA_TUPLE_IP),
                                  transport = attributes.nested(CTA_TUPLE_PROTO);
    const packet::Bytes src = ip.find(names.src), dst = ip.find(names.dst);
    if (src.size() != address_bytes(family) || dst.size() != src.size() || attributes.has(CTA_TUPLE_ZONE))
        return std::nullopt;
    Tuple tuple{.protocol = transport.value<packet::Protocol>(CTA_PROTO_NUM)};
    tuple.set_addresses(family, src.data(), dst.data());
    if (tuple.protocol == icmp_of(family)) {
        tuple.sport_be = transport.value<std::uint16_t>(names.icmp_id);
        tuple.dport_be = htons(transport.value<std::uint8_t>(names.icmp_type) << 8 |
                               transport.value<std::uint8_t>(names.icmp_code));
    } else if (carries_ports(tuple.protocol)) {
        tuple.sport_be = transport.value<std::uint16_t>(CTA_PROTO_SRC_PORT);
        tuple.dport_be = transport.value<std::uint16_t>(CTA_PROTO_DST_PORT);
    }
    return tuple;
}

void put_tuple(port::NetlinkRequest& request, const Tuple& tuple, Direction direction) {
    const FamilyAttributes names = attributes_of(tuple.family());
    const auto put_transport = [&] {
        request.put(CTA_PROTO_NUM, tuple.protocol);
        if (tuple.protocol != icmp_of(tuple.family())) {
            request.put(CTA_PROTO_SRC_PORT, tuple.sport_be).put(CTA_PROTO_DST_PORT, tuple.dport_be);
            return;
        }
        const Tuple query = direction == conntrack::original ? tuple : tuple.reversed();
        const std::uint8_t type = query.dport() >> 8, code = query.dport() & 0xff;
        request.put(names.icmp_id, query.sport_be)
            .put(names.icmp_type, direction == conntrack::original ? type : conntrack::icmp_reply_to(type))
            .put(names.icmp_code, code);
    };
    request.nest(direction == conntrack::original ? CTA_TUPLE_ORIG : CTA_TUPLE_REPLY, [&] {
        request.nest(CTA_TUPLE_IP, [&] { request.put(names.src, tuple.src()).put(names.dst, tuple.dst()); });
        request.nest(CTA_TUPLE_PROTO, put_transport);
    });
}

port::NetlinkRequest request_about(unsigned command, std::uint16_t flags, const Tuple& tuple,
                                   Direction direction) {
    const std::uint8_t family = tuple.family() == packet::Family::ipv4 ? AF_INET : AF_INET6;
    port::NetlinkRequest request{message_type(command), flags, nfgenmsg{.nfgen_family = family}};
    put_tuple(request, tuple, direction);
    return request;
}

void put_state(port::NetlinkRequest& request, const Record& record) {
    request.put(CTA_TIMEOUT, htonl(std::chrono::ceil<std::chrono::seconds>(record.time_left).count()));
    request.put(CTA_STATUS, htonl(IPS_CONFIRMED | (record.replied ? IPS_SEEN_REPLY : 0) |
                                  (record.assured ? IPS_ASSURED : 0)));
    if (!record.tcp_state) return;
    request.nest(CTA_PROTOINFO, [&] {
        request.nest(CTA_PROTOINFO_TCP,
                     [&] { request.put(CTA_PROTOINFO_TCP_STATE, record.tcp_state.value()); });
    });
}

/// Has Linux give the source of `to`, or its destination if `to` is reversed, to a new entry.
void put_translation(port::NetlinkRequest& request, std::uint16_t attribute, const Tuple& to, bool has_port) {
    const FamilyAttributes names = attributes_of(to.family());
    request.nest(attribute, [&] {
        request.put(names.nat_min, to.src()).put(names.nat_max, to.src());
        if (!has_port) return;
        request.nest(CTA_NAT_PROTO, [&] {
            request.put(CTA_PROTONAT_PORT_MIN, to.sport_be).put(CTA_PROTONAT_PORT_MAX, to.sport_be);
        });
    });
}

}  // namespace

std::optional<ConnectionMessage> parse_connection(const nlmsghdr& header) {
    const bool is_removal = header.nlmsg_type == message_type(IPCTNL_MSG_CT_DELETE);
    if ((!is_removal && header.nlmsg_type != message_type(IPCTNL_MSG_CT_NEW)) ||
        header.nlmsg_len < sizeof header + sizeof(nfgenmsg))
        return std::nullopt;
    const bool is_ipv4 =
        static_cast<const nfgenmsg*>(mnl_nlmsg_get_payload(&header))->nfgen_family == AF_INET;
    const packet::Family family = is_ipv4 ? packet::Family::ipv4 : packet::Family::ipv6;
    const port::NetlinkAttributes attributes = attributes_in(header);
    const std::optional<Tuple> forth = read_tuple(family, attributes.nested(CTA_TUPLE_ORIG));
    std::optional<Tuple> back = read_tuple(family, attributes.nested(CTA_TUPLE_REPLY));
    if (!forth || !back || forth->protocol != back->protocol || attributes.has(CTA_ZONE)) return std::nullopt;
    if (forth->protocol == icmp_of(family)) back->dport_be = std::exchange(back->sport_be, forth->dport_be);

    const std::uint32_t status = ntohl(attributes.value<std::uint32_t>(CTA_STATUS));
    using enum ConnectionMessage::Kind;
    ConnectionMessage message{
        {.tuples = {*forth, *back},
         .time_left = std::chrono::seconds{ntohl(attributes.value<std::uint32_t>(CTA_TIMEOUT))},
         .replied = (status & IPS_SEEN_REPLY) != 0,
         .assured = (status & IPS_ASSURED) != 0},
        !is_removal             ? present
        : header.nlmsg_pid != 0 ? deleted
                                : expired};
    message.record.time_left += std::chrono::seconds{1};  // Linux rounds it down.
    const port::NetlinkAttributes tcp = attributes.nested(CTA_PROTOINFO).nested(CTA_PROTOINFO_TCP);
    const auto state = tcp.value<conntrack::TcpState>(CTA_PROTOINFO_TCP_STATE);
    if (tcp.has(CTA_PROTOINFO_TCP_STATE) && state <= conntrack::TcpState::syn_sent2)
        message.record.tcp_state = state;
    return message;
}

Ctnetlink::Ctnetlink()
    : events_({NFNLGRP_CONNTRACK_NEW, NFNLGRP_CONNTRACK_UPDATE, NFNLGRP_CONNTRACK_DESTROY},
              NETLINK_NETFILTER),
      requests_({}, NETLINK_NETFILTER) {}

void Ctnetlink::dump(const Visit& visit) {
    requests_.dump(message_type(IPCTNL_MSG_CT_GET), AF_UNSPEC, [&](const nlmsghdr& header) {
        if (const auto message = parse_connection(header)) visit(*message);
    });
}

std::size_t Ctnetlink::room() {
    port::NetlinkRequest request{message_type(IPCTNL_MSG_CT_GET_STATS), 0, nfgenmsg{}};
    std::size_t used = 0, most = 0;
    const std::error_code error = requests_.send(request, [&](const nlmsghdr& header) {
        if (header.nlmsg_type != message_type(IPCTNL_MSG_CT_GET_STATS)) return;
        used = ntohl(attributes_in(header).value<std::uint32_t>(CTA_STATS_GLOBAL_ENTRIES));
        most = ntohl(attributes_in(header).value<std::uint32_t>(CTA_STATS_GLOBAL_MAX_ENTRIES));
    });
    if (error) throw std::system_error{error, "kernel: cannot read Linux's tables"};
    return most == 0 ? UINT32_MAX : std::max(most * 9 / 10, used) - used;
}

// An entry that is made from two translated tuples lacks Linux's NAT flags, and conntrackd would then copy it
// without its translation. So Linux gets the untranslated reply, and is asked to translate.
std::error_code Ctnetlink::create(const Record& record) {
    const Tuple from = record.tuples[conntrack::original], back = record.tuples[conntrack::reply],
                to = back.reversed();
    port::NetlinkRequest request =
        request_about(IPCTNL_MSG_CT_NEW, NLM_F_CREATE | NLM_F_EXCL, from, conntrack::original);
    put_tuple(request, from.reversed(), conntrack::reply);
    put_state(request, record);
    if (from.src() != to.src() || from.sport_be != to.sport_be)
        put_translation(request, CTA_NAT_SRC, to,
                        conntrack::has_port_to_change(to) || carries_ports(to.protocol));
    if (!conntrack::same_destination(from, to))
        put_translation(request, CTA_NAT_DST, back, carries_ports(to.protocol));
    if (const std::error_code error = requests_.send(request); error != std::errc::file_exists) return error;
    for (const Direction direction : {conntrack::original, conntrack::reply})
        std::ignore = remove(record.tuples[direction], direction);
    return requests_.send(request);
}

std::error_code Ctnetlink::update(const Record& record) {
    port::NetlinkRequest request =
        request_about(IPCTNL_MSG_CT_NEW, 0, record.tuples[conntrack::original], conntrack::original);
    put_state(request, record);
    return requests_.send(request);
}

std::error_code Ctnetlink::remove(const Tuple& tuple, Direction direction) {
    port::NetlinkRequest request = request_about(IPCTNL_MSG_CT_DELETE, 0, tuple, direction);
    return requests_.send(request);
}

port::Netlink::Events Ctnetlink::read_events(const Visit& visit) {
    constexpr std::size_t most = 20'000;
    return events_.read_events(most, [&](const nlmsghdr& header) {
        if (header.nlmsg_pid == requests_.port_id()) return;
        if (const auto message = parse_connection(header)) visit(*message);
    });
}

}  // namespace sluice::kernel
