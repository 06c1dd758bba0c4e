#include "sluice/port/gso.hpp"

#include <algorithm>

#include "sluice/packet/checksum.hpp"
#include "sluice/packet/ethernet.hpp"

namespace sluice::port {
namespace {

using packet::Protocol;

constexpr std::uint8_t tcp_ecn_echo = 0x40;
/// Bounds the work of segmenting one packet on its way out. Linux's limit for UDP is the same.
constexpr std::uint32_t most_segments = 128;

bool tests_push(const config::Match& match) {
    return std::ranges::any_of(match.tcp_flags, [](config::TcpFlagsTest test) {
        const bool fits_data =
            ((test.set ^ packet::tcp_ack) & test.examined & ~(packet::tcp_psh | tcp_ecn_echo)) == 0;
        return fits_data && (test.examined & packet::tcp_psh) != 0;
    });
}

/// Whether a GSO packet could match while one of its segments does not, or the reverse.
bool tells_segments_apart(const config::Match& match) {
    return config::any_match_field([&](const auto& field) {
        switch (field.in_segments) {
            case config::InSegments::differs: return field.is_in(match);
            case config::InSegments::differs_in_push: return tests_push(match);
            case config::InSegments::unstated:
            case config::InSegments::same: break;
        }
        return false;
    });
}

bool needs_segments(const config::Rule& rule) {
    const config::Match& match = rule.match;
    const bool may_match =
        (match.proto.empty() ||
         std::ranges::count(match.proto, Protocol::tcp) + std::ranges::count(match.proto, Protocol::udp) !=
             0) &&
        match.icmp_type.empty() &&
        (match.tcp_flags.empty() ||
         std::ranges::any_of(match.tcp_flags, [](auto test) { return (test.set & packet::tcp_syn) == 0; }));
    return may_match && (rule.limit || rule.payload || tells_segments_apart(match) ||
                         std::ranges::any_of(rule.excluded, tells_segments_apart));
}

packet::Family family_of(const rte_mbuf* frame) {
    return frame->l3_len == packet::ipv4::size ? packet::Family::ipv4 : packet::Family::ipv6;
}

std::uint16_t checksum_offset(const rte_mbuf* frame) {
    return is_tcp_gso(frame) ? packet::tcp::checksum : packet::udp::checksum;
}

}  // namespace

std::vector<GsoFilter> gso_filters(const config::Config& config) {
    std::vector<bool> segmented;
    std::ranges::transform(config.interfaces, std::back_inserter(segmented),
                           [](const auto& each) { return !each.gso; });
    for (const config::Rule& rule : *config.rules) {
        if (!needs_segments(rule)) continue;
        if (rule.match.in.empty()) segmented.assign(segmented.size(), true);
        for (const packet::InterfaceId in : rule.match.in) segmented[static_cast<std::size_t>(in)] = true;
    }
    const std::uint32_t largest_mtu =
        std::ranges::max_element(config.interfaces, {}, &config::Interface::mtu)->mtu;
    std::vector<GsoFilter> filters;
    for (std::size_t id = 0; id < config.interfaces.size(); ++id) {
        if (!config.interfaces[id].device) continue;
        GsoFilter& filter = filters.emplace_back();
        if (config.interfaces[id].gso) filter.min_ip_length = largest_mtu + 1;
        if (segmented[id]) filter.segmented.set();
        for (std::size_t child = 0; child < config.interfaces.size(); ++child) {
            if (config.interfaces[child].parent == static_cast<packet::InterfaceId>(id))
                filter.segmented[static_cast<std::size_t>(*config.interfaces[child].vlan)] = segmented[child];
        }
    }
    return filters;
}

bool keep_whole(rte_mbuf* frame, FrameBytes bytes, const VirtioNetHeader& header, const GsoFilter& filter) {
    const auto link = packet::parse_ethernet(bytes);
    if (!link || !ip_family(link->type) || link->tags > 1 || filter.segmented[link->outer_vlan]) return false;
    const packet::Family family = *ip_family(link->type);
    const packet::Bytes ip_bytes = bytes.subspan(link->length);
    const packet::ParsedIp ip = packet::parse_ip(family, ip_bytes, ip_bytes.size(), packet::Origin::wire);
    const Protocol protocol = header.gso_type == VirtioNetHeader::udp ? Protocol::udp : Protocol::tcp;
    const bool is_plain =
        ip.fate == packet::Fate::forward && !ip.fragment && ip.length == ip_bytes.size() &&
        ip.summary.key.protocol == protocol &&
        ip.transport_offset == (family == packet::Family::ipv4 ? packet::ipv4::size : packet::ipv6::size) &&
        (protocol == Protocol::udp ||
         (ip.summary.tcp_flags & ~(packet::tcp_psh | tcp_ecn_echo)) == packet::tcp_ack);
    const bool is_in_tunnel = (header.flags & VirtioNetHeader::needs_checksum) != 0 &&
                              header.checksum.start != link->length + ip.transport_offset;
    const std::uint32_t payload = ip.length - ip.payload_offset;
    const std::size_t offset = bytes.data() - static_cast<const std::uint8_t*>(frame->buf_addr);
    if (!is_plain || is_in_tunnel || ip.length < filter.min_ip_length || payload <= header.gso_size ||
        payload > most_segments * header.gso_size || offset + bytes.size() > frame->buf_len)
        return false;
    // Its way out may need segments. A TCP header that is too short, for one, parses and yet gives none.
    if (!Segmenter::of(bytes, protocol, header.gso_size, {})) return false;

    frame->data_off = offset;
    frame->pkt_len = frame->data_len = bytes.size();
    frame->ol_flags |= eal::gso_flag;
    frame->l3_len = ip.transport_offset;
    frame->l4_len = ip.payload_offset - ip.transport_offset;
    frame->tso_segsz = header.gso_size;
    return true;
}

Segmenter segmenter_of(rte_mbuf* frame) {
    return Segmenter::of({eal::data_of(frame), frame->data_len},
                         is_tcp_gso(frame) ? Protocol::tcp : Protocol::udp, frame->tso_segsz, {})
        .value_or(Segmenter{});
}

void seed_checksum(rte_mbuf* frame) {
    const FrameBytes bytes{eal::data_of(frame), frame->data_len};
    frame->l2_len = packet::parse_ethernet(bytes)->length;
    const packet::FlowKey key = eal::parse_ip_in(frame, frame->l2_len, family_of(frame)).summary.key;
    const std::size_t transport = frame->l2_len + frame->l3_len;
    packet::store_be16(&bytes[transport + checksum_offset(frame)],
                       ~packet::Checksum{}
                            .add_pseudo_header(key.src(), key.dst(), key.protocol, frame->pkt_len - transport)
                            .value());
}

VirtioNetHeader virtio_header_of(const rte_mbuf* frame) {
    if (!eal::is_gso(frame)) return {};
    const std::uint16_t transport = frame->l2_len + frame->l3_len;
    return {.flags = VirtioNetHeader::needs_checksum,
            .gso_type = !is_tcp_gso(frame)                         ? VirtioNetHeader::udp
                        : family_of(frame) == packet::Family::ipv4 ? VirtioNetHeader::tcp_ipv4
                                                                   : VirtioNetHeader::tcp_ipv6,
            .header_length = static_cast<std::uint16_t>(transport + frame->l4_len),
            .gso_size = static_cast<std::uint16_t>(frame->tso_segsz),
            .checksum = {transport, checksum_offset(frame)}};
}

}  // namespace sluice::port
