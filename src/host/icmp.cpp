#include "sluice/host/icmp.hpp"

#include "sluice/packet/checksum.hpp"
#include "sluice/packet/rewrite.hpp"

namespace sluice::host {
namespace {

using namespace packet;

/// What differs between ICMP and ICMPv6.
struct IcmpVersion {
    std::uint8_t echo_request, echo_reply;
    Icmp::Error no_route, no_host, no_port, no_protocol, too_big, time_exceeded;
    std::uint8_t error_class;  ///< RFC 1812 section 4.3.2.5 asks for internetwork control.
    std::uint32_t header;      ///< The IP header's size.
    std::uint32_t min_mtu;
    std::uint32_t max_error_size;  ///< RFC 1812 section 4.3.2.3; RFC 4443 section 2.4(c).
};

constexpr IcmpVersion icmp_version4{.echo_request = 8,
                                    .echo_reply = 0,
                                    .no_route = {3, 0},
                                    .no_host = {3, 1},
                                    .no_port = {3, 3},
                                    .no_protocol = {3, 2},
                                    .too_big = {3, 4},
                                    .time_exceeded = {11, 0},
                                    .error_class = 0xc0,
                                    .header = ipv4::size,
                                    .min_mtu = 68,
                                    .max_error_size = 576};
constexpr IcmpVersion icmp_version6{.echo_request = 128,
                                    .echo_reply = 129,
                                    .no_route = {1, 0},
                                    .no_host = {1, 3},
                                    .no_port = {1, 4},
                                    .no_protocol = {4, 1, ipv6::next_header},
                                    .too_big = {2, 0},
                                    .time_exceeded = {3, 0},
                                    .error_class = 0,
                                    .header = ipv6::size,
                                    .min_mtu = ipv6::min_mtu,
                                    .max_error_size = ipv6::min_mtu};

const IcmpVersion& version_of(const Datagram& datagram) {
    return datagram.key().family() == Family::ipv4 ? icmp_version4 : icmp_version6;
}

bool is_icmp(const Datagram& datagram) {
    return datagram.key().protocol == icmp_of(datagram.key().family());
}

/// No error is sent about an error or a redirect, nor about a later IPv4 fragment (RFC 1812 section 4.3.2.7,
/// RFC 4443 section 2.4(e)). ICMP whose type can't be seen or isn't known may be an error.
bool may_cause_error(const Datagram& datagram) {
    const bool is_ipv4 = datagram.key().family() == Family::ipv4;
    if (datagram.key().has(FlowKey::later_fragment)) return !is_ipv4 && !is_icmp(datagram);
    if (!is_icmp(datagram)) return true;
    if (datagram.message().empty()) return false;
    const std::uint8_t type = datagram.message()[icmp::type];
    constexpr std::uint8_t first_informational = 128, redirect = 137;
    constexpr std::array<std::uint8_t, 12> queries{0, 8, 9, 10, 13, 14, 15, 16, 17, 18, 42, 43};
    return is_ipv4 ? std::ranges::count(queries, type) != 0 : type >= first_informational && type != redirect;
}

/// A fragment's checksum can't be checked, and UDP over IPv4 may have none.
bool is_corrupt(const Datagram& datagram) {
    const FlowKey& key = datagram.key();
    if (datagram.parsed.fragment || (key.protocol != Protocol::tcp && key.protocol != Protocol::udp))
        return false;
    const Bytes message = datagram.message();
    if (key.protocol == Protocol::udp && load_be16(&message[udp::checksum]) == 0)
        return key.family() == Family::ipv6;
    return Checksum{}
               .add_pseudo_header(key.src(), key.dst(), key.protocol, message.size())
               .add(message)
               .value() != 0;
}

/// The codes of "destination unreachable": RFC 1812 section 5.2.7.1 and RFC 4443 section 3.1.
std::uint8_t code_for(Rejection rejection, bool is_ipv4) {
    switch (rejection) {
        case Rejection::tcp_reset:
        case Rejection::port_unreachable: return is_ipv4 ? 3 : 4;
        case Rejection::host_unreachable: return is_ipv4 ? 1 : 3;
        case Rejection::net_unreachable: return 0;
        case Rejection::protocol_unreachable: return is_ipv4 ? 2 : 4;
        case Rejection::admin_prohibited: return is_ipv4 ? 13 : 1;
        case Rejection::host_prohibited: return is_ipv4 ? 10 : 1;
        case Rejection::net_prohibited: return is_ipv4 ? 9 : 1;
        case Rejection::policy_fail: return is_ipv4 ? 13 : 5;
        case Rejection::reject_route: return is_ipv4 ? 13 : 6;
    }
    return 0;
}

std::optional<Icmp::Error> error_for(const IcmpVersion& version, DropCause cause) {
    using packet::IcmpError;
    const auto unreachable = [&](Rejection rejection) {
        return Icmp::Error{version.no_route.type, code_for(rejection, &version == &icmp_version4)};
    };
    switch (info(cause.reason).error) {
        case IcmpError::none: break;
        case IcmpError::time_exceeded: return version.time_exceeded;
        case IcmpError::no_route: return unreachable(cause.route_rejection);
        case IcmpError::host_unreachable: return version.no_host;
        case IcmpError::too_big: return Icmp::Error{version.too_big.type, version.too_big.code, cause.mtu};
        case IcmpError::of_rule: return unreachable(cause.rejection);
    }
    return std::nullopt;
}

}  // namespace

void Icmp::input(const ReceivedFrame& received, Time now) {
    const auto datagram = Datagram::parse(received);
    if (!datagram || !may_answer(received, *datagram)) {
        ++output_.counts.invalid;
    } else if (!is_icmp(*datagram)) {
        send_unreachable(received, *datagram, now);
    } else if (!datagram->parsed.fragment) {
        const Bytes message = datagram->message();
        echo(received, *datagram, {{message.begin(), message.end()}, datagram->parsed.length}, now);
    } else if (auto reassembled = reassembler_.add(*datagram, now)) {
        echo(received, *datagram, std::move(*reassembled), now);
    }
}

void Icmp::report_drop(const ReceivedFrame& received, DropCause cause, Time now) {
    const auto offender = Datagram::parse(received);
    if (!offender || !may_answer(received, *offender) || !may_cause_error(*offender)) return;
    if (cause.reason == Fate::rejected) {
        if (offender->key().has(FlowKey::later_fragment) || is_corrupt(*offender)) return;
        if (cause.rejection == Rejection::tcp_reset && offender->key().protocol == Protocol::tcp)
            return send_reset(received, *offender, now);
    }
    const IpAddress peer = offender->key().src();
    const auto error = error_for(version_of(*offender), cause);
    const auto src = interfaces_.source_for({received.in, peer});
    PeerLimiter& limiter = cause.reason == Fate::too_big ? size_errors_ : errors_;
    if (error && src && output_.may_send(limiter.take(peer, now)))
        send_error(received, *offender, *src, *error);
}

/// Only unicast packets from a unicast source are answered.
bool Icmp::may_answer(const ReceivedFrame& received, const Datagram& datagram) const {
    const IpAddress src = datagram.key().src();
    return !received.dst_mac().is_multicast() && !received.src_mac().is_multicast() &&
           interfaces_.is_unicast(src) && interfaces_.is_unicast(datagram.key().dst()) &&
           !interfaces_.owns({received.in, src});
}

/// The address that the request went to, unless that is anycast (RFC 4443 section 2.2).
IpAddress Icmp::reply_source(const ReceivedFrame& received, const Datagram& request) const {
    const IpAddress dst = request.key().dst();
    if (!interfaces_.is_anycast({received.in, dst})) return dst;
    return interfaces_.source_for({received.in, request.key().src()}).value_or(dst);
}

void Icmp::echo(const ReceivedFrame& received, const Datagram& last, Reassembler::Reassembled request,
                Time now) {
    const IpAddress peer = last.key().src();
    Buffer& message = request.message;
    if (message.size() < icmp::size || icmp_checksum(peer, last.key().dst(), message) != 0) {
        ++output_.counts.invalid;
        return;
    }
    const IcmpVersion& version = version_of(last);
    if (message[icmp::type] != version.echo_request || !output_.may_send(echoes_.take(peer, now))) return;
    message[icmp::type] = version.echo_reply;
    message[icmp::code] = 0;
    send(received,
         {.src = reply_source(received, last),
          .dst = peer,
          .traffic_class = static_cast<std::uint8_t>(dscp_of(last.key().family(), last.bytes.data()) << 2U)},
         std::move(message), std::max(request.max_fragment_size, version.max_error_size));
}

/// The router listens on no port, and implements no other protocol.
void Icmp::send_unreachable(const ReceivedFrame& received, const Datagram& datagram, Time now) {
    if (is_corrupt(datagram)) {
        ++output_.counts.invalid;
        return;
    }
    const FlowKey& key = datagram.key();
    const bool has_ports = carries_ports(key.protocol);
    constexpr Protocol no_next_header{59};
    // ICMPv6 points at the field that names the protocol, which is known only without extension headers.
    const bool can_name_protocol =
        key.family() == Family::ipv4 ||
        (datagram.parsed.transport_offset == ipv6::size && key.protocol != no_next_header);
    if (key.has(FlowKey::later_fragment) || (!has_ports && !can_name_protocol)) return;
    if (!output_.may_send(errors_.take(key.src(), now))) return;
    const IcmpVersion& version = version_of(datagram);
    send_error(received, datagram, reply_source(received, datagram),
               has_ports ? version.no_port : version.no_protocol);
}

void Icmp::send_reset(const ReceivedFrame& received, const Datagram& offender, Time now) {
    const auto frame = reset_frame(offender, interfaces_[received.in].mac, received.src_mac());
    if (frame && output_.may_send(errors_.take(offender.key().src(), now))) output_.send(received.in, *frame);
}

void Icmp::send_error(const ReceivedFrame& received, const Datagram& offender, const IpAddress& src,
                      const Error& error) {
    const IcmpVersion& version = version_of(offender);
    const std::uint32_t longest =
        std::clamp(interfaces_[received.in].mtu, version.min_mtu, version.max_error_size);
    const Bytes quoted = offender.bytes.first(
        std::min<std::size_t>(offender.bytes.size(), longest - version.header - icmp::size));
    Buffer message(icmp::size + quoted.size());
    message[icmp::type] = error.type;
    message[icmp::code] = error.code;
    store_be32(&message[icmp::word], error.word);
    std::ranges::copy(quoted, &message[icmp::size]);
    send(received, {.src = src, .dst = offender.key().src(), .traffic_class = version.error_class},
         std::move(message), longest);
}

void Icmp::send(const ReceivedFrame& cause, IcmpHeaders headers, Buffer message, std::uint32_t mtu) {
    const LocalInterface& interface = interfaces_[cause.in];
    headers.src_mac = interface.mac;
    headers.dst_mac = cause.src_mac();
    headers.id = ++last_id_;
    for (const Buffer& frame : icmp_frames(headers, std::move(message), std::min(mtu, interface.mtu)))
        output_.send(cause.in, frame);
}

}  // namespace sluice::host
