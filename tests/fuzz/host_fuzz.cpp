// ARP, neighbour discovery and ICMP. The input is a run of records: an Event, then its frame.

#include "frames.hpp"
#include "unit/host/bench.hpp"

namespace sluice::fuzz {
namespace {

using packet::Fate;
using test::HostBench;

struct Event {
    enum Choice : std::uint8_t { mend_checksums = 1, on_bare_link = 2, ask_for_peer = 4 };

    std::uint16_t length;
    std::uint8_t choices;
    std::uint8_t seconds_before;
};

void mend_icmp_checksum(Copy& frame) {
    const auto ip = parse_frame(frame, packet::Origin::wire);
    if (!ip || is_drop(ip->parsed.fate) || ip->parsed.fragment) return;
    const packet::FlowKey& key = ip->parsed.summary.key;
    const auto message =
        std::span{frame}.subspan(ip->at, ip->parsed.length).subspan(ip->parsed.transport_offset);
    if (key.protocol != host::icmp_of(ip->family) || message.size() < host::icmp::word) return;
    packet::store_be16(&message[host::icmp::checksum], 0);
    packet::store_be16(&message[host::icmp::checksum], host::icmp_checksum(key.src(), key.dst(), message));
}

void check_sent(packet::Bytes frame) {
    const host::Arrival sent{HostBench::lan, frame};
    require(sent.from() == HostBench::own_mac, "the router sends from its own MAC");
    require(frame.size() <= packet::ethernet::size + 1500, "what the router sends fits the MTU");
    if (sent.type() == packet::EtherType::arp) return;
    const auto datagram = host::Datagram::in(sent);
    require(datagram.has_value(), "the router sends sound packets");
    const packet::FlowKey& key = datagram->key();
    require(!key.src().is_multicast(), "the router never speaks as a group");
    require(datagram->parsed.fragment || host::icmp_checksum(key.src(), key.dst(), datagram->message()) == 0,
            "the router's ICMP checksums are right");
}

void deliver(HostBench& bench, const Event& event, Copy frame) {
    if ((event.choices & Event::mend_checksums) != 0) {
        mend_ipv4_checksum(frame);
        mend_icmp_checksum(frame);
    }
    const auto link = packet::parse_ethernet(frame);
    if (!link) return;
    const auto in = (event.choices & Event::on_bare_link) != 0 ? HostBench::bare : HostBench::lan;
    const host::Arrival arrival{in, frame, link->length};
    bench.resolver.hear(arrival, bench.now);
    bench.icmp.hear(arrival, bench.now);
    for (const Fate reason : {Fate::ttl_expired, Fate::too_big})
        bench.icmp.report(arrival, reason, packet::ipv6::min_mtu, bench.now);
}

}  // namespace

void try_input(packet::Bytes input) {
    HostBench bench;
    while (input.size() >= sizeof(Event)) {
        const auto event = take<Event>(input);
        const packet::Bytes frame = input.first(std::min<std::size_t>(event.length, input.size()));
        input = input.subspan(frame.size());

        bench.resolver.tick(bench.now += std::chrono::seconds{event.seconds_before});
        if ((event.choices & Event::ask_for_peer) != 0) {
            for (const char* peer : {"198.18.0.2", "2001:db8::2"})
                bench.resolver.resolve({HostBench::lan, test::ip(peer)}, bench.now);
        }
        deliver(bench, event, {frame.begin(), frame.end()});
        for (const host::Buffer& sent : bench.take_sent()) check_sent(sent);
    }
    for (const host::NeighborReport& neighbor : bench.resolver.table().known(bench.now)) {
        require(neighbor.mac && !neighbor.mac->is_multicast(), "a neighbour's MAC is one station's");
        require(!bench.identity.owns(neighbor.at), "no neighbour takes an address of the router's");
    }
}

}  // namespace sluice::fuzz
