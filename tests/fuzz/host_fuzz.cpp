// ARP, neighbour discovery, MLD and ICMP. The input is a run of records: an Event, then its frame.

#include "frames.hpp"
#include "sluice/packet/checksum.hpp"
#include "unit/host/fixture.hpp"

namespace sluice::fuzz {
namespace {

using packet::Fate;
using test::HostFixture;

struct Event {
    enum Choice : std::uint8_t { fix_checksums = 1, on_bare_link = 2, resolve_peer = 4, toggle_link = 8 };

    std::uint16_t length;
    std::uint8_t choices;
    std::uint8_t seconds_before;
};

void fix_icmp_checksum(Copy& frame) {
    const auto ip = parse_frame(frame, packet::Origin::wire);
    if (!ip || is_drop(ip->parsed.fate) || ip->parsed.fragment) return;
    const packet::FlowKey& key = ip->parsed.summary.key;
    const auto message =
        std::span{frame}.subspan(ip->at, ip->parsed.length).subspan(ip->parsed.transport_offset);
    if (key.protocol != packet::icmp_of(ip->family) || message.size() < host::icmp::word) return;
    packet::store_be16(&message[host::icmp::checksum], 0);
    packet::store_be16(&message[host::icmp::checksum], host::icmp_checksum(key.src(), key.dst(), message));
}

void check_sent(packet::Bytes frame) {
    const host::ReceivedFrame sent{HostFixture::lan, frame};
    require(sent.src_mac() == HostFixture::own_mac, "the router sends from its own MAC");
    require(frame.size() <= packet::ethernet::size + 1500, "what the router sends fits the MTU");
    if (sent.type() == packet::EtherType::arp) return;
    const auto datagram = host::Datagram::parse(sent);
    require(datagram.has_value(), "the router sends valid packets");
    const packet::FlowKey& key = datagram->key();
    require(!key.src().is_multicast(), "the router never sends from a multicast address");
    if (key.protocol == packet::Protocol::tcp) {
        packet::Checksum sum;
        sum.add_pseudo_header(key.src(), key.dst(), key.protocol, datagram->message().size());
        return require(sum.add(datagram->message()).value() == 0, "the router's resets have right checksums");
    }
    require(datagram->parsed.fragment || host::icmp_checksum(key.src(), key.dst(), datagram->message()) == 0,
            "the router's ICMP checksums are right");
}

void deliver(HostFixture& fixture, const Event& event, Copy frame) {
    if ((event.choices & Event::fix_checksums) != 0) {
        mend_ipv4_checksum(frame);
        fix_icmp_checksum(frame);
    }
    const auto link = packet::parse_ethernet(frame);
    if (!link) return;
    const auto in = (event.choices & Event::on_bare_link) != 0 ? HostFixture::bare : HostFixture::lan;
    const host::ReceivedFrame received{in, frame, link->length};
    fixture.stack.input_discovery(received, fixture.now);
    fixture.icmp.input(received, fixture.now);
    for (const Fate reason : {Fate::ttl_expired, Fate::too_big, Fate::rejected})
        fixture.icmp.report_drop(received, {.reason = reason, .mtu = packet::ipv6::min_mtu}, fixture.now);
}

}  // namespace

void try_input(packet::Bytes input) {
    HostFixture fixture;
    while (input.size() >= sizeof(Event)) {
        const auto event = take<Event>(input);
        const packet::Bytes frame = input.first(std::min<std::size_t>(event.length, input.size()));
        input = input.subspan(frame.size());

        fixture.stack.tick(fixture.now += std::chrono::seconds{event.seconds_before});
        if ((event.choices & Event::toggle_link) != 0) {
            fixture.links[0].up = !fixture.links[0].up;
            fixture.configure();
        }
        if ((event.choices & Event::resolve_peer) != 0) {
            for (const char* peer : {"198.18.0.2", "2001:db8::2"})
                fixture.resolver.resolve({HostFixture::lan, test::ip(peer)}, fixture.now);
        }
        deliver(fixture, event, {frame.begin(), frame.end()});
        for (const host::Buffer& sent : fixture.take_sent()) check_sent(sent);
    }
    for (const host::NeighborReport& neighbor : fixture.resolver.table().resolved(fixture.now)) {
        require(neighbor.mac && !neighbor.mac->is_multicast(), "a neighbour's MAC is unicast");
        require(!fixture.interfaces.owns(neighbor.at), "no neighbour takes an address of the router's");
    }
}

}  // namespace sluice::fuzz
