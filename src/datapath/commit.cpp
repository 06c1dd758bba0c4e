#include "sluice/datapath/commit.hpp"

#include <rte_branch_prediction.h>

#include "sluice/packet/ethernet.hpp"
#include "sluice/packet/rewrite.hpp"
#include "sluice/port/gso.hpp"

namespace sluice::datapath {

using packet::Family;
using packet::Fate;
using snapshot::Adjacency;

namespace {

/// The quick form of check_link(): true only if the packet may leave in the frame that it came in. `mtu` is
/// zero for a neighbour that is not ready. The caller makes sure that the packet is no longer than its frame,
/// or fits all the same.
[[gnu::always_inline]] inline bool may_leave_as_it_is(const rte_mbuf* frame, Family family, unsigned header,
                                                      std::uint32_t mtu) {
    return likely(frame->pkt_len - header <= mtu) &&
           likely(packet::hop_limit(family, eal::data_of(frame) + header) > 1);
}

/// Takes packets for as long as they pass `test`, and adds them to `passed`. Returns the rest of `packets`.
/// `find` gives the Adjacency for a hop and a key. There is no call in the loop, so that all that it needs
/// stays in registers.
[[gnu::noinline, gnu::flatten]] BurstMask take_while(Burst& burst, BurstMask packets, BurstMask& passed,
                                                     auto accepts, auto find, auto test) {
    const packet::Summary* const routed = burst.routed();
    const classify::Verdict* const verdicts = burst.verdicts.data();
    rte_mbuf* const* const frames = burst.frames.data();
    const Adjacency** const neighbors = burst.neighbors.data();
    BurstMask left = packets;
    for (; left != 0; left &= left - 1) {
        const std::size_t i = first_packet(left);
        // Only a verdict that forwards has a hop.
        if (!accepts(verdicts[i])) [[unlikely]]
            break;
        const Adjacency& neighbor = find(verdicts[i].hop, routed[i].key);
        if (!test(frames[i], routed[i], neighbor)) [[unlikely]]
            break;
        neighbors[i] = &neighbor;
    }
    passed |= packets & ~left;
    return left;
}

constexpr auto forwards = [](const classify::Verdict& verdict) { return verdict.fate == Fate::forward; };
constexpr auto only_forwards = [](const classify::Verdict& verdict) { return verdict.only_forwards(); };

template <Family Version>
constexpr auto is_plain = [](const rte_mbuf* frame, const packet::Summary&, const Adjacency& neighbor) {
    constexpr auto type = Version == Family::ipv4 ? packet::EtherType::ipv4 : packet::EtherType::ipv6;
    return likely(packet::load<std::uint16_t>(eal::data_of(frame) + packet::ethernet::type) ==
                  packet::swap16(static_cast<std::uint16_t>(type))) &&
           likely(eal::origin_of(frame) == packet::Origin::wire) &&  // A capture may have cut the frame.
           may_leave_as_it_is(frame, Version, packet::ethernet::size, neighbor.plain_mtu);
};

constexpr auto fits_with_a_tag = [](const rte_mbuf* frame, const packet::Summary& summary,
                                    const Adjacency& neighbor) {
    return frame->data_off >= packet::ethernet::tag_size && summary.ip_length <= neighbor.ready_mtu &&
           may_leave_as_it_is(frame, summary.key.family(), summary.ip_offset, neighbor.ready_mtu);
};

/// Whether a packet is too long for that MTU. A GSO packet goes by its segments.
bool exceeds(std::uint32_t mtu, const ParsedPacket& parsed, const port::Links& links) {
    const packet::Summary& summary = parsed.summary;
    if (summary.ip_length <= mtu) return false;
    if (eal::is_gso(parsed.frame)) return port::segment_length(parsed.frame) > mtu;
    // A captured TCP segment too long for the link that it came by was many on the wire, merged by offload.
    return eal::origin_of(parsed.frame) == packet::Origin::wire ||
           summary.key.protocol != packet::Protocol::tcp || summary.ip_length <= links[summary.key.in].mtu;
}

}  // namespace

Departures Committer::run(Burst& burst, BurstMask packets) {
    const Burst::Marks& marks = burst.marks;
    for_each_packet(packets & marks.fresh & marks.has_connection,
                    [&](std::size_t i) { remember_verdict(burst, i); });
    if (has_removed_interfaces_) [[unlikely]]
        refuse_removed(burst, packets);
    Departures departures = check_links(burst, packets);
    if (const BurstMask opening = packets & marks.opening)
        departures.remove(open_connections(burst, opening, departures.all()));
    for_each_packet(packets & marks.first_fragments,
                    [&](std::size_t i) { remember_first_fragment(burst, i); });
    if (burst.mode.uses_cache) cache_verdicts(burst, packets & ~marks.hits);
    return departures;
}

void Committer::cache_verdicts(const Burst& burst, BurstMask packets) {
    std::size_t count = 0;
    const auto offer = [&](std::size_t i, cache::Result entry) {
        flows_[count] = burst.summaries[i];
        entries_[count++] = entry;
    };
    if (tracker_.is_active()) {
        for_each_packet(packets, [&](std::size_t i) {
            if (const std::optional<cache::Result> entry = entry_for(burst, i)) offer(i, *entry);
        });
    } else {
        for_each_packet(packets & burst.marks.fresh, [&](std::size_t i) {
            offer(i, std::bit_cast<cache::Result>(burst.flow_verdict(i)));
        });
    }
    if (count != 0) cache_->fill({flows_.data(), count}, clock_.flow_time, entries_.data());
}

[[gnu::noinline]] void Committer::refuse_removed(Burst& burst, BurstMask packets) const {
    for_each_packet(packets, [&](std::size_t i) {
        if ((*snapshot_->links)[burst.summaries[i].key.in].is_removed) burst.refuse(i, Fate::unknown_vlan);
    });
}

// The simplest loops come first, and each takes packets for as long as it can.
Departures Committer::check_links(Burst& burst, BurstMask packets) const {
    const snapshot::Adjacencies& all = *snapshot_->adjacencies;
    const auto gateway = [by_hop = all.by_hop()](route::HopId hop, const packet::FlowKey&) -> auto& {
        return by_hop[static_cast<std::size_t>(hop)];
    };
    const auto ipv4_neighbor = [&all](route::HopId hop, const packet::FlowKey& key) -> auto& {
        return all.find<Family::ipv4>(hop, key);
    };
    const auto any_neighbor = [&all](route::HopId hop, const packet::FlowKey& key) -> auto& {
        return all.find(hop, key);
    };
    Departures departures;
    if (all.has_route_mtus()) [[unlikely]]
        packets = check_route_mtus(burst, packets, departures);
    while (packets != 0) {
        const BurstMask before = packets;
        const std::size_t i = first_packet(packets);
        if (!forwards(burst.verdicts[i])) {
            packets &= cache::packets_where(std::bit_width(packets),
                                            [&](std::size_t each) { return forwards(burst.verdicts[each]); });
            continue;
        }
        packets = burst.summaries[i].key.family() == Family::ipv4
                      ? take_while(burst, packets, departures.plain_ipv4, only_forwards, gateway,
                                   is_plain<Family::ipv4>)
                      : take_while(burst, packets, departures.plain_ipv6, only_forwards, gateway,
                                   is_plain<Family::ipv6>);
        if (packets == 0 || !forwards(burst.verdicts[first_packet(packets)])) continue;
        packets = take_while(burst, packets, departures.plain_ipv4, only_forwards, ipv4_neighbor,
                             is_plain<Family::ipv4>);
        packets = take_while(burst, packets, departures.in_place, forwards, any_neighbor, fits_with_a_tag);
        if (packets != before) continue;
        check_link(burst, i, departures);
        packets &= packets - 1;
    }
    return departures;
}

[[gnu::noinline]] BurstMask Committer::check_route_mtus(Burst& burst, BurstMask packets,
                                                        Departures& departures) const {
    BurstMask others = packets;
    for_each_packet(packets, [&](std::size_t i) {
        const classify::Verdict& verdict = burst.verdicts[i];
        if (!forwards(verdict) || burst.summaries[i].ip_length <= snapshot_->adjacencies->mtu(verdict.hop))
            return;
        check_link(burst, i, departures);
        others &= ~bit_of(i);
    });
    return others;
}

void Committer::check_link(Burst& burst, std::size_t i, Departures& departures) const {
    const ParsedPacket parsed{burst.routed()[i], burst.frames[i]};
    const auto& [summary, frame] = parsed;
    const snapshot::Adjacencies& adjacencies = *snapshot_->adjacencies;
    const route::HopId hop = burst.verdicts[i].hop;
    const Adjacency& neighbor = *(burst.neighbors[i] = &adjacencies.find(hop, summary.key));

    const std::uint8_t* ip = ip_bytes(summary, frame).data();
    if (packet::hop_limit(summary.key.family(), ip) <= 1) return burst.refuse(i, Fate::ttl_expired);
    const bool is_too_long = exceeds(adjacencies.mtu(hop), parsed, *snapshot_->links);
    if (is_too_long && (summary.key.family() == Family::ipv6 ||
                        (packet::load_be16(ip + packet::ipv4::fragment) & packet::ipv4::dont_fragment) != 0))
        return burst.refuse(i, Fate::too_big);

    if (neighbor.state == Adjacency::State::unresolved) {
        departures.unresolved |= bit_of(i);
        return;
    }
    if (neighbor.state == Adjacency::State::stale && !neighbor.use_reported.load(std::memory_order_relaxed)) {
        neighbor.use_reported.store(exceptions_.request_resolution(adjacencies.neighbor(hop, summary.key)),
                                    std::memory_order_relaxed);
    }
    // A packet that a capture's snap length has cut cannot be fragmented.
    const bool is_whole = frame->pkt_len >= std::uint32_t{summary.ip_offset} + summary.ip_length;
    (is_too_long && is_whole && !eal::is_gso(frame) ? departures.too_long : departures.general) |= bit_of(i);
}

}  // namespace sluice::datapath
