// The input: a byte of choices, the count of bytes that a snap length cut off, and an Ethernet frame.

#include "frames.hpp"
#include "sluice/arch/vector256.hpp"
#include "sluice/packet/plain.hpp"
#include "sluice/packet/plain_groups.hpp"
#include "sluice/packet/rewrite.hpp"

namespace sluice::fuzz {
namespace {

using packet::Fate;
using packet::Origin;

void check_bounds(const packet::ParsedIp& parsed, std::size_t wire_length) {
    require(parsed.has_key, "a sound packet has a key");
    require(parsed.transport_offset <= parsed.payload_offset && parsed.payload_offset <= parsed.length &&
                parsed.length <= wire_length,
            "the headers lie inside the packet, and the packet inside the frame");
    const packet::FlowKey& key = parsed.summary.key;
    require(key.has(packet::FlowKey::has_ports) ==
                (carries_ports(key.protocol) && !key.has(packet::FlowKey::later_fragment)),
            "no packet that has ports passes without them");
}

void check_shortcuts(packet::Bytes frame, unsigned missing) {
    packet::Summary quick;
    std::memset(static_cast<void*>(&quick), 0xa5, sizeof quick);  // A burst's summaries are reused.
    const std::uint32_t length = frame.size() + missing;
    if (!packet::parse_plain_ipv4(frame.data(), frame.size(), length, false, {}, quick) &&
        !packet::parse_plain_ipv6(frame.data(), frame.size(), length, {}, quick))
        return;
    auto full = parse_frame(frame, Origin::wire, missing);
    require(full && full->parsed.fate == Fate::forward, "a shortcut accepts only what the parser accepts");
    full->parsed.summary.ip_offset = full->at;
    full->parsed.summary.hash = quick.hash;  // A later stage sets it.
    require(packet::load<std::array<char, sizeof quick>>(&quick) ==
                packet::load<std::array<char, sizeof quick>>(&full->parsed.summary),
            "a shortcut gives the parser's summary");
}

void check_groups(packet::Bytes frame) {
    std::array<const std::uint8_t*, packet::frames_in_group> starts;
    std::array<std::uint32_t, packet::frames_in_group> readable;
    std::array<packet::Summary, packet::frames_in_group> summaries;
    starts.fill(frame.data());
    readable.fill(frame.size());
    packet::Summary alone;
    const bool is_plain =
        packet::parse_plain_ipv4(frame.data(), frame.size(), frame.size(), false, {}, alone);
    const bool is_taken =
        packet::parse_plain_ipv4_groups(starts, readable.data(), {}, {}, summaries.data()) != 0;
    require(is_taken == (is_plain && arch::has_vector256()),
            "a group is taken if each of its frames would be");
    require(!is_taken || std::memcmp(&summaries.back(), &alone, sizeof alone) == 0,
            "and gives the same summaries");
}

void check_rewrite(Copy frame, const FramedIp& before, std::uint8_t dscp) {
    if (packet::hop_limit(before.family, &frame[before.at]) == 0) return;
    packet::lower_hop_limit(before.family, &frame[before.at]);
    packet::set_dscp(before.family, &frame[before.at], dscp);
    const auto after = parse_frame(frame, Origin::wire);
    require(after && after->parsed.fate == Fate::forward &&
                after->parsed.summary.key == before.parsed.summary.key,
            "a rewritten packet is sound and of the same flow");
}

}  // namespace

void try_input(packet::Bytes input) {
    const auto choices = take<std::uint8_t>(input);
    const auto missing = take<std::uint8_t>(input);
    Copy frame(input.begin(), input.end());
    if ((choices & 1) != 0) mend_ipv4_checksum(frame);

    check_shortcuts(frame, missing);
    check_groups(frame);
    for (const Origin origin : {Origin::wire, Origin::capture}) {
        const auto ip = parse_frame(frame, origin, missing);
        if (!ip || is_drop(ip->parsed.fate)) continue;
        check_bounds(ip->parsed, frame.size() + missing - ip->at);
        if (origin == Origin::wire && missing == 0 && ip->parsed.fate == Fate::forward)
            check_rewrite(frame, *ip, choices >> 2);
    }
}

}  // namespace sluice::fuzz
