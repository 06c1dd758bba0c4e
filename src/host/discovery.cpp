#include "sluice/host/discovery.hpp"

#include <algorithm>

namespace sluice::host {
namespace {

using namespace packet;

constexpr MacAddress broadcast_mac{{0xff, 0xff, 0xff, 0xff, 0xff, 0xff}};

bool is_station(const MacAddress& mac) {
    return !mac.is_multicast() && mac != MacAddress{};
}

namespace arp {

constexpr unsigned operation = 6, sender_mac = 8, sender = 14, target_mac = 18, target = 24, size = 28;
constexpr std::uint16_t request = 1, reply = 2;
/// Hardware and protocol type, and the lengths of their addresses.
constexpr std::array<std::uint8_t, 6> ipv4_on_ethernet{0, 1, 8, 0, 6, 4};

Discovery read(const Arrival& arrival) {
    const Bytes bytes = arrival.payload();
    if (bytes.size() < size || !std::ranges::equal(bytes.first(operation), ipv4_on_ethernet))
        return Unusable::invalid;
    const std::uint16_t kind = load_be16(&bytes[operation]);
    if (kind != request && kind != reply) return Unusable::irrelevant;
    const auto mac = load<MacAddress>(&bytes[sender_mac]);
    if (!is_station(mac)) return Unusable::invalid;  // RFC 1812 section 3.3.2

    const IpAddress from = IpAddress::from_bytes(Family::ipv4, &bytes[sender]);
    const IpAddress about = IpAddress::from_bytes(Family::ipv4, &bytes[target]);
    if (from == about) return Advertisement{from, mac};
    if (kind == request) return Solicitation{about, from, mac};
    return Advertisement{from, mac, !arrival.to().is_multicast()};
}

Buffer frame(std::uint16_t kind, const MacAddress& own_mac, const IpAddress& own_address,
             const MacAddress& to, const IpAddress& peer) {
    std::array<std::uint8_t, size> bytes{};
    store(bytes.data(), ipv4_on_ethernet);
    store_be16(&bytes[operation], kind);
    store(&bytes[sender_mac], own_mac);
    std::memcpy(&bytes[sender], own_address.bytes.data(), address_bytes(Family::ipv4));
    if (kind == reply) store(&bytes[target_mac], to);
    std::memcpy(&bytes[target], peer.bytes.data(), address_bytes(Family::ipv4));
    return ethernet_frame(own_mac, to, EtherType::arp, bytes);
}

}  // namespace arp

namespace ndp {

constexpr unsigned flags = 4, target = 8, size = 24, option_unit = 8;
constexpr std::uint8_t solicitation = 135, advertisement = 136;
constexpr std::uint8_t from_router = 0x80, solicited = 0x40, overrides = 0x20;
constexpr std::uint8_t source_mac_option = 1, target_mac_option = 2;
constexpr std::uint8_t never_forwarded = 255;
constexpr IpAddress all_nodes{Family::ipv6, {0xff, 2, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 1}};

/// RFC 4291 section 2.7.1.
IpAddress solicited_node(const IpAddress& address) {
    const auto& a = address.bytes;
    return {Family::ipv6, {0xff, 2, 0, 0, 0, 0, 0, 0, 0, 0, 0, 1, 0xff, a[13], a[14], a[15]}};
}

/// RFC 2464 section 7.
MacAddress group_mac(const IpAddress& group) {
    return {{0x33, 0x33, group.bytes[12], group.bytes[13], group.bytes[14], group.bytes[15]}};
}

constexpr std::uint8_t mac_option_of(std::uint8_t type) {
    return type == solicitation ? source_mac_option : target_mac_option;
}

struct Options {
    bool valid = false;
    std::optional<MacAddress> mac;
};

Options read_options(Bytes message) {
    Options options;
    for (Bytes rest = message.subspan(size); !rest.empty(); rest = rest.subspan(rest[1] * option_unit)) {
        if (rest.size() < option_unit || rest[1] == 0 || rest[1] * option_unit > rest.size()) return {};
        if (rest[0] != mac_option_of(message[icmp::type])) continue;
        options.mac = load<MacAddress>(&rest[2]);
        if (rest[1] != 1 || !is_station(*options.mac)) return {};
    }
    options.valid = true;
    return options;
}

/// RFC 4861 sections 7.1.1 and 7.1.2, and RFC 6980 on fragments.
Discovery read(const Datagram& datagram) {
    const Bytes message = datagram.message();
    if (datagram.key().protocol != Protocol::icmpv6 || datagram.parsed.fragment || message.empty())
        return Unusable::invalid;
    const std::uint8_t type = message[icmp::type];
    if (type != solicitation && type != advertisement) return Unusable::irrelevant;

    const IpAddress src = datagram.key().src();
    const IpAddress dst = datagram.key().dst();
    if (datagram.bytes[ipv6::hop_limit] != never_forwarded || message.size() < size ||
        message[icmp::code] != 0 || src.is_multicast() || icmp_checksum(src, dst, message) != 0)
        return Unusable::invalid;
    const IpAddress about = IpAddress::from_bytes(Family::ipv6, &message[target]);
    const Options options = read_options(message);
    if (about.is_multicast() || !options.valid) return Unusable::invalid;

    if (type == solicitation) {
        if (src.is_unspecified() && (options.mac || dst != solicited_node(dst))) return Unusable::invalid;
        return Solicitation{about, src, options.mac};
    }
    const bool is_answer = (message[flags] & solicited) != 0;
    if (is_answer && dst.is_multicast()) return Unusable::invalid;
    return Advertisement{about, options.mac, is_answer, (message[flags] & overrides) != 0};
}

Buffer frame(Envelope envelope, std::uint8_t type, std::uint8_t set_flags, const IpAddress& about) {
    Buffer message(size + option_unit);
    message[icmp::type] = type;
    message[flags] = set_flags;
    store(&message[target], about.bytes);
    message[size] = mac_option_of(type);
    message[size + 1] = 1;
    store(&message[size + 2], envelope.from);
    envelope.hop_limit = never_forwarded;
    return icmp_frames(envelope, std::move(message), ipv6::min_mtu).front();
}

}  // namespace ndp
}  // namespace

Discovery read_discovery(const Arrival& arrival) {
    if (!is_station(arrival.from())) return Unusable::invalid;
    if (arrival.type() == EtherType::arp) return arp::read(arrival);
    const auto datagram = Datagram::in(arrival);
    return datagram && datagram->key().family() == Family::ipv6 ? ndp::read(*datagram) : Unusable::invalid;
}

Buffer solicitation_frame(const MacAddress& own_mac, const IpAddress& own_address, const IpAddress& target,
                          std::optional<MacAddress> to) {
    if (target.family == Family::ipv4)
        return arp::frame(arp::request, own_mac, own_address, to.value_or(broadcast_mac), target);
    const IpAddress dst = to ? target : ndp::solicited_node(target);
    return ndp::frame({own_mac, to.value_or(ndp::group_mac(dst)), own_address, dst}, ndp::solicitation, 0,
                      target);
}

Buffer answer_frame(const MacAddress& own_mac, const Solicitation& question, const MacAddress& to) {
    if (question.target.family == Family::ipv4)
        return arp::frame(arp::reply, own_mac, question.target, to, question.sender);
    if (question.sender.is_unspecified()) return announcement_frame(own_mac, question.target);
    return ndp::frame({own_mac, to, question.target, question.sender}, ndp::advertisement,
                      ndp::from_router | ndp::solicited | ndp::overrides, question.target);
}

Buffer announcement_frame(const MacAddress& own_mac, const IpAddress& own_address) {
    if (own_address.family == Family::ipv4)
        return arp::frame(arp::request, own_mac, own_address, broadcast_mac, own_address);
    return ndp::frame({own_mac, ndp::group_mac(ndp::all_nodes), own_address, ndp::all_nodes},
                      ndp::advertisement, ndp::from_router | ndp::overrides, own_address);
}

}  // namespace sluice::host
