// The input: what a kernel may say of a frame (checksum start and offset, segment size), and the frame.

#include <algorithm>

#include "frames.hpp"
#include "sluice/packet/headers.hpp"
#include "sluice/port/gso.hpp"

namespace sluice::fuzz {
namespace {

void check_segments(Copy frame, packet::Protocol protocol, std::uint16_t size,
                    std::optional<std::size_t> transport) {
    auto segmenter = port::Segmenter::of(frame, protocol, size, transport);
    // Later segments repeat the steps of the first few.
    for (unsigned seen = 0; seen < 8 && segmenter && !segmenter->done(); ++seen) {
        const packet::Bytes segment = segmenter->next();
        const auto ip = parse_frame(segment, packet::Origin::wire);
        require(
            ip && ip->parsed.fate == packet::Fate::forward && ip->at + ip->parsed.length == segment.size(),
            "each segment is a valid packet that fills its frame");
    }
}

void check_kept_whole(Copy frame, port::VirtioNetHeader::GsoType type, std::uint16_t size) {
    rte_mbuf mbuf{};
    mbuf.buf_addr = frame.data();
    mbuf.buf_len = frame.size();
    if (!port::keep_whole(&mbuf, frame, {.gso_type = type, .gso_size = size}, {.min_ip_length = 0})) return;
    port::seed_checksum(&mbuf);
    require(port::find_partial_checksum(frame).has_value(),
            "a GSO packet leaves with the pseudo-header's sum");
    port::Segmenter segments = port::segmenter_of(&mbuf);
    require(!segments.done() && segments.next().size() == mbuf.l2_len + port::segment_length(&mbuf),
            "what stays whole can be segmented later");
}

bool may_have_routing_header(packet::Bytes frame, std::size_t at, const packet::ParsedIp& parsed) {
    constexpr std::uint8_t routing = 43;
    return parsed.summary.key.family() == packet::Family::ipv6 &&
           parsed.transport_offset > packet::ipv6::size &&
           std::ranges::count(frame.subspan(at, parsed.transport_offset), routing) != 0;
}

void check_partial_checksum(Copy frame) {
    const auto partial = port::find_partial_checksum(frame);
    if (!partial) return;
    require(port::finish_checksum(frame, *partial), "a checksum that was found can be finished");
    const auto ip = parse_frame(frame, packet::Origin::capture).value();
    const packet::FlowKey& key = ip.parsed.summary.key;
    // A routing header would hold the pseudo-header's destination. The unit tests cover those.
    if (may_have_routing_header(frame, ip.at, ip.parsed)) return;
    const packet::Bytes message = packet::Bytes{frame}.subspan(partial->start);
    packet::Checksum sum;
    require(
        sum.add_pseudo_header(key.src(), key.dst(), key.protocol, message.size()).add(message).value() == 0,
        "a finished checksum is right");
}

}  // namespace

void try_input(packet::Bytes input) {
    const auto partial = take<port::PartialChecksum>(input);
    const auto segment_size = take<std::uint16_t>(input);
    Copy frame(input.begin(), input.end());
    for (const auto protocol : {packet::Protocol::tcp, packet::Protocol::udp}) {
        check_segments(frame, protocol, segment_size, std::nullopt);
        check_segments(frame, protocol, segment_size, partial.start);
    }
    for (const auto type : {port::VirtioNetHeader::tcp_ipv4, port::VirtioNetHeader::udp})
        check_kept_whole(frame, type, segment_size);
    check_partial_checksum(frame);
    port::compute_checksum(frame);
    port::finish_checksum(frame, partial);
}

}  // namespace sluice::fuzz
