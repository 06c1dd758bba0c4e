#include "sluice/datapath/rewrite.hpp"

#include "sluice/conntrack/translate.hpp"

namespace sluice::datapath {

using packet::Family;

namespace {

/// Rewrites each frame with `write`, counts it under its rule, and appends it to `outgoing`. There is no call
/// in the loop, so that all that it needs stays in registers.
template <bool HasRules>
[[gnu::noinline, gnu::flatten]] void rewrite_each(const Burst& burst, BurstMask packets,
                                                  counters::TrafficCounter* rules, Outgoing& outgoing,
                                                  auto write) {
    std::size_t count = outgoing.count;
    std::uint64_t bytes = outgoing.bytes;
    for_each_packet(packets, [&](std::size_t i) {
        rte_mbuf* frame = burst.frames[i];
        const snapshot::Adjacency& neighbor = *burst.neighbors[i];
        const std::uint32_t length = frame->pkt_len;
        if constexpr (HasRules) rules[static_cast<std::size_t>(burst.verdicts[i].rule)].add_one(length);
        outgoing.frames[count] = frame;
        outgoing.ports[count++] = neighbor.port;
        bytes += length + write(frame, burst.summaries[i], burst.verdicts[i], neighbor);
    });
    outgoing.count = count;
    outgoing.bytes = bytes;
}

/// Each of these two returns by how much the frame has grown.
template <Family Version>
constexpr auto write_plain = [](rte_mbuf* frame, const packet::Summary&, const classify::Verdict&,
                                const snapshot::Adjacency& neighbor) {
    std::uint8_t* data = eal::data_of(frame);
    packet::lower_hop_limit(Version, data + packet::ethernet::size);
    packet::store(data, neighbor.macs);
    return 0;
};

constexpr auto write_in_place = [](rte_mbuf* frame, const packet::Summary& summary,
                                   const classify::Verdict& verdict, const snapshot::Adjacency& neighbor) {
    using packet::ethernet::tag_size;
    const int old_header = summary.ip_offset;
    std::uint8_t* ip = eal::data_of(frame) + old_header;
    rewrite_ip(ip, summary.key.family(), verdict.dscp);
    // The EtherType stays where it is. An untagged header's MACs cover the place of the tag.
    const int header = packet::ethernet::size + (neighbor.vlan_tag != 0 ? tag_size : 0);
    packet::store(ip - sizeof(packet::EtherType) - tag_size, neighbor.vlan_tag);
    packet::store(ip - header, neighbor.macs);
    frame->data_off -= header - old_header;
    frame->data_len += header - old_header;
    frame->pkt_len += header - old_header;
    return header - old_header;
};

/// Translates packets in Burst::Marks::plain.
[[gnu::noinline, gnu::flatten]] void translate_plain(const Burst& burst, BurstMask packets) {
    for_each_packet(packets, [&](std::size_t i) {
        conntrack::translate_fast(eal::data_of(burst.frames[i]) + burst.summaries[i].ip_offset,
                                  *burst.connections[i], burst.handles[i].direction());
    });
}

}  // namespace

void Rewriter::run(const Burst& burst, BurstMask packets, const Departures& departures) {
    sink_.on_verdicts(burst, packets);
    // A capture records a packet on the general path, before its frame changes.
    const BurstMask watched = capture_.pick(burst, packets);
    BurstMask general = (packets & ~departures.fast()) | watched;
    if (const BurstMask unwatched = general & ~watched) {
        const BurstMask dropped = exceptions_.drop_silently(burst, unwatched);
        general &= ~dropped;
        packets &= ~dropped;
    }
    for (;; general &= general - 1) {
        if (const BurstMask fast = before_first(general, packets)) send_fast(burst, fast, departures);
        if (general == 0) return;
        const std::size_t i = first_packet(general);
        finish_general(burst, i, departures);
        packets &= ~first_packets(i + 1);
    }
}

void Rewriter::send_fast(const Burst& burst, BurstMask packets, const Departures& departures) {
    if (const BurstMask translated = packets & burst.marks.translated) {
        const BurstMask plain = burst.marks.plain & burst.marks.has_connection;
        translate_plain(burst, translated & plain);
        for_each_packet(translated & ~plain, [&](std::size_t i) {
            conntrack::translate(burst.datagram(i), burst.translation(i));
        });
    }
    Outgoing outgoing;
    const auto rewrite_run = [&](BurstMask kind, auto write) {
        const BurstMask run = before_first(packets & ~kind, packets);
        if (run == 0) return;
        has_rules_ ? rewrite_each<true>(burst, run, rule_counters_, outgoing, write)
                   : rewrite_each<false>(burst, run, rule_counters_, outgoing, write);
        packets &= ~run;
    };
    while (packets != 0) {
        rewrite_run(departures.plain_ipv4, write_plain<Family::ipv4>);
        rewrite_run(departures.plain_ipv6, write_plain<Family::ipv6>);
        rewrite_run(departures.in_place, write_in_place);
    }
    transmitter_.send(outgoing);
}

}  // namespace sluice::datapath
