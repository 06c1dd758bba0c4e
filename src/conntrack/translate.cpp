#include "sluice/conntrack/translate.hpp"

#include <algorithm>

#include "sluice/packet/checksum.hpp"

namespace sluice::conntrack {
namespace {

using namespace packet;

ChecksumDelta replace_addresses(std::uint8_t* ip, const Tuple& to) {
    ChecksumDelta delta;
    if (!to.has(FlowKey::ipv6)) {
        delta.replace(ip + ipv4::src, to.src_head);
        delta.replace(ip + ipv4::dst, to.dst_head);
        delta.add_to(ip + ipv4::checksum);
        return delta;
    }
    delta.replace(ip + ipv6::src, to.src_head);
    delta.replace(ip + ipv6::dst, to.dst_head);
    for (std::size_t word = 0; word < to.src_tail.size(); ++word) {
        delta.replace(ip + ipv6::src + 4 * (word + 1), to.src_tail[word]);
        delta.replace(ip + ipv6::dst + 4 * (word + 1), to.dst_tail[word]);
    }
    return delta;
}

void translate_unless_error(const Datagram& datagram, const Tuple& to) {
    ChecksumDelta delta = replace_addresses(datagram.ip, to);
    std::uint8_t* header = datagram.transport.data();
    const std::size_t size = datagram.transport.size();
    if ((to.protocol == Protocol::tcp || to.protocol == Protocol::udp) && size >= 4) {
        delta.replace(header, load<std::uint32_t>(&to.sport_be));
        if (size >= checksum_offset(to.protocol) + 2) delta.add_to_transport(header, to.protocol);
    } else if (to.protocol == icmp_of(to.family()) && size >= icmp_header) {
        if (!to.has(FlowKey::ipv6)) delta = {};
        delta.replace(header + icmp_id, is_icmp_reply(header[0]) ? to.dport_be : to.sport_be);
        delta.add_to(header + icmp_checksum);
    }
}

/// RFC 5508 section 4.2.
void translate_error(const Datagram& error, const FlowKey& key, const Quote& quote, const Tuple& to) {
    const std::size_t quoted_header = std::min<std::size_t>(quote.datagram.transport.size(), tcp::size);
    const Bytes changing{quote.datagram.ip, quote.datagram.transport.data() + quoted_header};
    const auto sum = [&] { return static_cast<std::uint16_t>(~Checksum{}.add(changing).value()); };
    const std::uint16_t before = sum();
    translate_unless_error(quote.datagram, to.reversed());
    std::uint8_t* checksum = &error.transport[icmp_checksum];
    store_be16(checksum, updated_checksum(load_be16(checksum), before, sum()));

    // The error may come from any router on the path. Its source is translated only if it comes from the side
    // whose address NAT hides.
    Tuple outer = to;
    if (quote.key.dst_head == to.src_head && (!to.has(FlowKey::ipv6) || quote.key.dst_tail == to.src_tail))
        outer.set_src(key.src());
    const ChecksumDelta delta = replace_addresses(error.ip, outer);
    if (to.has(FlowKey::ipv6)) delta.add_to(checksum);
}

[[gnu::noinline]] void translate_any(const Datagram& datagram, const Tuple& to) {
    const FlowKey key =
        Datagram::parse(to.family(), {datagram.ip, datagram.transport.data() + datagram.transport.size()})
            .summary.key;
    if (const std::optional<Quote> quote = Quote::in(key, datagram))
        return translate_error(datagram, key, *quote, to);
    translate_unless_error(datagram, to);
}

}  // namespace

void translate(const Datagram& datagram, const Tuple& to) {
    // Test the packet's own protocol, because the tuple of an ICMP error has the protocol of the quoted
    // packet.
    const Protocol first{datagram.ip[to.has(FlowKey::ipv6) ? ipv6::next_header : ipv4::protocol]};
    if (first != Protocol::tcp && first != Protocol::udp) [[unlikely]]
        return translate_any(datagram, to);
    translate_unless_error(datagram, to);
}

}  // namespace sluice::conntrack
