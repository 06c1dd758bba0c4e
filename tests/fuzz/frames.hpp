#pragma once

#include "sluice/packet/checksum.hpp"
#include "sluice/packet/ethernet.hpp"
#include "sluice/packet/parse.hpp"
#include "target.hpp"

namespace sluice::fuzz {

struct FramedIp {
    std::size_t at;  ///< Where the IP header starts.
    packet::Family family;
    packet::ParsedIp parsed;
};

/// `missing` is how many more bytes the frame had on the wire.
inline std::optional<FramedIp> parse_frame(packet::Bytes frame, packet::Origin origin, unsigned missing = 0) {
    using packet::EtherType;
    const auto link = packet::parse_ethernet(frame);
    if (!link || (link->type != EtherType::ipv4 && link->type != EtherType::ipv6)) return std::nullopt;
    const auto family = link->type == EtherType::ipv4 ? packet::Family::ipv4 : packet::Family::ipv6;
    const packet::Bytes ip = frame.subspan(link->length);
    return FramedIp{link->length, family, packet::parse_ip(family, ip, ip.size() + missing, origin)};
}

/// Mutation breaks checksums, and a broken one would hide all the code behind its check.
inline void mend_ipv4_checksum(Copy& frame) {
    const auto ip = parse_frame(frame, packet::Origin::wire);
    if (ip && ip->parsed.fate == packet::Fate::bad_checksum) packet::set_ipv4_checksum(&frame[ip->at]);
}

}  // namespace sluice::fuzz
