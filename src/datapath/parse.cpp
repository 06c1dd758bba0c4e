#include "sluice/datapath/parse.hpp"

#include <utility>

#include <rte_prefetch.h>

#include "sluice/packet/checksum.hpp"
#include "sluice/packet/ethernet.hpp"
#include "sluice/packet/plain.hpp"

namespace sluice::datapath {

using packet::Family;
using packet::Fate;

namespace {

/// A chain's first mbuf is made to hold this much, which is more than any headers that are forwarded in
/// practice.
constexpr std::uint32_t header_room = 1024;
constexpr std::size_t vlan_ids = 4096;

template <Family Version>
[[gnu::always_inline]] inline bool parse_plain(const std::uint8_t* data, unsigned readable,
                                               std::uint32_t length, packet::InterfaceId in,
                                               packet::Summary& summary) {
    // Summing the header is about as cheap as testing the NIC's checksum flag.
    if constexpr (Version == Family::ipv4)
        return packet::parse_plain_ipv4(data, readable, length, false, in, summary);
    return packet::parse_plain_ipv6(data, readable, length, in, summary);
}

bool is_group_address(const packet::IpAddress& address) {
    return address.is_multicast() || address == packet::IpAddress::ipv4(0xffffffff);
}

[[gnu::noinline]] void take_marked_entries(Burst& burst) {
    for (std::size_t i = 0; i < burst.count; ++i)
        if ((burst.frames[i]->ol_flags & eal::entry_flag) != 0)
            burst.summaries[i].key.in = eal::capture_mark(burst.frames[i]).entry;
}

}  // namespace

Parser::Parser(const port::Links& links, packet::InterfaceId native, ExceptionPath& exceptions,
               rte_mempool* pool)
    : native_(native), exceptions_(exceptions), pool_(pool) {
    if (!links[native].promiscuous) mac_mask_ = 0xffff'ffff'ffff;
    by_vlan_.reserve(vlan_ids);
}

void Parser::adopt(const snapshot::Snapshot& snapshot) {
    links_ = snapshot.links.get();
    link_ = &(*links_)[native_];
    if (std::exchange(generation_, snapshot.generation) != snapshot.generation) find_vlans();
    has_linux_ = snapshot.config->kernel.has_value();
    tables_ = snapshot.tables.get();
    multipath_ = snapshot.tables->has_multipath();
}

void Parser::find_vlans() {
    by_vlan_.clear();
    for (const packet::InterfaceId id : links_->ids()) {
        const port::Link& link = (*links_)[id];
        if (link.parent != native_ || !link.vlan) continue;
        by_vlan_.resize(vlan_ids);
        by_vlan_[static_cast<std::size_t>(*link.vlan)] = id;
    }
}

std::uint64_t Parser::parse(Burst& burst) {
    const std::span frames{burst.frames.data(), std::exchange(burst.count, 0)};
    std::uint64_t bytes = 0;
    std::uint64_t flags = 0;
    std::array<const std::uint8_t*, burst_size> starts;
    std::array<std::uint32_t, burst_size> readable;
#pragma GCC unroll 4
    for (std::size_t i = 0, count = frames.size(); i < count; ++i) {
        const rte_mbuf* frame = frames[i];
        rte_prefetch0(starts[i] = eal::data_of(frame));
        readable[i] = frame->data_len;
        bytes += frame->pkt_len;
        flags |= frame->ol_flags;
    }
    const auto parse_to = [&](const packet::MacAddress& mac, std::span<rte_mbuf*>& rest) {
        rest = parse_fast<Family::ipv6>(parse_fast<Family::ipv4>(rest, filter_for(mac), burst),
                                        filter_for(mac), burst);
    };
    burst.count = packet::parse_plain_ipv4_groups({starts.data(), frames.size()}, readable.data(),
                                                  filter_for(link_->mac), native_, burst.summaries.data());
    for (std::span<rte_mbuf*> rest = frames.subspan(burst.count); !rest.empty();) {
        const std::size_t before = rest.size();
        if (!parse_tagged(rest.front(), burst.summaries[burst.count])) {
            parse_to(link_->mac, rest);
            for (const packet::MacAddress& mac : link_->tap.virtual_macs) parse_to(mac, rest);
            if (rest.size() != before) continue;
            rest.front() = parse_general(rest.front(), burst.summaries[burst.count]);
        }
        if (rest.front() != nullptr) burst.frames[burst.count++] = rest.front();
        rest = rest.subspan(1);
    }
    if ((flags & eal::entry_flag) != 0) [[unlikely]]
        take_marked_entries(burst);
    if (has_linux_) punt_dhcp_offers(burst);
    burst_flags_ = flags;
    return bytes;
}

packet::MacFilter Parser::filter_for(const packet::MacAddress& mac) const {
    return {packet::load<std::uint32_t>(mac.bytes.data()) |
                std::uint64_t{packet::load<std::uint16_t>(&mac.bytes[4])} << 32,
            mac_mask_};
}

// No call inside the loop, so that all it needs stays in registers.
template <packet::Family Version>
std::span<rte_mbuf*> Parser::parse_fast(std::span<rte_mbuf*> frames, packet::MacFilter to,
                                        Burst& burst) const {
    const packet::InterfaceId in = native_;
    packet::Summary* summary = burst.summaries.data() + burst.count;
    auto next = frames.begin();
    for (; next != frames.end(); ++next, ++summary) {
        const rte_mbuf* frame = *next;
        const std::uint8_t* data = eal::data_of(frame);
        if (((packet::load<std::uint64_t>(data) ^ to.mac) & to.mask) != 0 ||
            !parse_plain<Version>(data, frame->data_len, frame->pkt_len, in, *summary)) [[unlikely]] {
            break;
        }
    }
    rte_mbuf** const kept = burst.frames.data() + burst.count;
    if (kept != frames.data()) std::copy(frames.begin(), next, kept);
    burst.count += next - frames.begin();
    return {next, frames.end()};
}

bool Parser::parse_tagged(const rte_mbuf* frame, packet::Summary& summary) const {
    using packet::ethernet::tag_size;
    const std::uint8_t* data = eal::data_of(frame);
    if (by_vlan_.empty() || frame->data_len < packet::ethernet::size + tag_size ||
        packet::load_be16(data + packet::ethernet::type) !=
            static_cast<std::uint16_t>(packet::EtherType::vlan)) {
        return false;
    }
    const auto in = by_vlan_[packet::load_be16(data + packet::ethernet::size) % by_vlan_.size()];
    if (!in || (!(*links_)[*in].promiscuous && !(*links_)[*in].owns(packet::load<packet::MacAddress>(data))))
        return false;
    // From the tag on, the frame reads like an untagged one.
    const unsigned readable = frame->data_len - tag_size, length = frame->pkt_len - tag_size;
    if (!parse_plain<Family::ipv4>(data + tag_size, readable, length, *in, summary) &&
        !parse_plain<Family::ipv6>(data + tag_size, readable, length, *in, summary)) {
        return false;
    }
    summary.ip_offset += tag_size;
    return true;
}

rte_mbuf* Parser::parse_general(rte_mbuf* frame, packet::Summary& summary) {
    if (frame->data_len < std::min(frame->pkt_len, header_room)) {
        rte_mbuf* copy = rte_pktmbuf_copy(frame, pool_, 0, frame->pkt_len);
        if (copy == nullptr) {
            exceptions_.drop(frame, Fate::no_mbuf);
            return nullptr;
        }
        rte_pktmbuf_free(std::exchange(frame, copy));
    }
    summary.key.in = native_;  // For a frame that is refused before its VLAN is known.
    const Fate fate = admit(frame, summary);
    if (fate == Fate::forward) return frame;
    frame->ol_flags |= eal::uncached_flag;
    if (fate == Fate::local) {
        exceptions_.punt({summary, frame}, port::PuntRequest::Kind::discovery);
    } else {
        exceptions_.drop({summary, frame}, fate);
    }
    return nullptr;
}

std::optional<packet::InterfaceId> Parser::interface_of(const packet::EthernetHeader& header) const {
    if (header.tags <= 1 && header.outer_vlan == 0) return native_;
    if (header.tags == 1 && !by_vlan_.empty() && by_vlan_[header.outer_vlan])
        return by_vlan_[header.outer_vlan];
    if ((*links_)[native_].promiscuous) return native_;
    return std::nullopt;
}

/// A subnet's broadcast, or an answer that DHCP sends to all.
bool Parser::is_for_linux(const packet::Summary& summary) const {
    config::Details details;
    if (has_linux_) tables_->add_route_details({&summary, 1}, &details);
    return details.local;
}

// No rule applies, as in Linux, where a DHCP client listens on a packet socket. Only such a socket sees the
// packet, because the destination is not one of Linux's addresses.
void Parser::punt_dhcp_offers(Burst& burst) {
    constexpr std::uint16_t client_port = packet::swap16(68);
    std::size_t kept = 0;
    while (kept < burst.count && burst.summaries[kept].key.dport_be != client_port) ++kept;
    for (std::size_t i = kept; i < burst.count; ++i) {
        const ParsedPacket parsed{burst.summaries[i], burst.frames[i]};
        if (parsed.summary.key.dport_be == client_port && is_dhcp_offer(parsed)) {
            parsed.frame->ol_flags |= eal::uncached_flag;
            exceptions_.punt(parsed, port::PuntRequest::Kind::local);
            continue;
        }
        burst.summaries[kept] = parsed.summary;
        burst.frames[kept++] = parsed.frame;
    }
    burst.count = kept;
}

// An answer to a client behind the router is transit traffic, and names that client's MAC (RFC 2131 section
// 2).
bool Parser::is_dhcp_offer(const ParsedPacket& parsed) const {
    constexpr std::size_t chaddr = packet::udp::size + 28;
    const packet::FlowKey& key = parsed.summary.key;
    constexpr std::uint16_t server_port = 67;
    constexpr std::uint8_t boot_reply = 2;
    if (key.protocol != packet::Protocol::udp || key.family() != Family::ipv4 || key.sport() != server_port)
        return false;
    const packet::Bytes udp =
        conntrack::Datagram::of(parsed.summary, ip_bytes(parsed.summary, parsed.frame)).transport;
    return udp.size() >= chaddr + sizeof(packet::MacAddress) && udp[packet::udp::size] == boot_reply &&
           (*links_)[key.in].owns(packet::load<packet::MacAddress>(&udp[chaddr])) &&
           !is_for_linux(parsed.summary);
}

Fate Parser::admit(rte_mbuf* frame, packet::Summary& summary) {
    using packet::EtherType;
    const packet::Bytes bytes{eal::data_of(frame), frame->data_len};
    const auto header = packet::parse_ethernet(bytes);
    if (!header) return Fate::truncated;
    const auto in = interface_of(*header);
    if (!in) return Fate::unknown_vlan;
    const auto to = packet::load<packet::MacAddress>(bytes.data());
    const bool for_us = (*links_)[*in].promiscuous || (*links_)[*in].owns(to);
    if (!for_us && !to.is_multicast()) return Fate::other_mac;

    // LLDP and IS-IS are multicast without IP.
    const bool is_local = header->type == EtherType::arp || (has_linux_ && to.is_multicast());
    packet::ParsedIp parsed{.fate = is_local ? Fate::local : Fate::unsupported};
    if (const auto family = ip_family(header->type)) {
        parsed = eal::parse_ip_in(frame, header->length, *family);
        if (parsed.fate == Fate::forward && family == packet::Family::ipv4 &&
            eal::origin_of(frame) == packet::Origin::capture) {
            packet::set_ipv4_checksum(eal::data_of(frame) + header->length);
        }
    }
    summary = parsed.summary;
    summary.key.in = *in;
    summary.ip_offset = header->length;
    // RFC 1812 section 5.3.4: what came as a link-layer broadcast or multicast is not forwarded.
    if (parsed.fate == Fate::forward && !for_us && !is_group_address(summary.key.dst()) &&
        !is_for_linux(summary))
        return Fate::other_mac;
    if (multipath_ && parsed.fate == Fate::forward)
        path_hints_.add(summary.key, parsed, bytes.subspan(header->length));
    return parsed.fate;
}

}  // namespace sluice::datapath
